"""Writes synthetic speech for the sound's comparison to train on, with Piper's voices.

    pip install piper-tts huggingface_hub
    python train/speech.py FOOTAGE/speech

The words are numbers and nonsense. Piper draws its own noise, so each run gives slightly other files.
"""

import argparse
import wave
from pathlib import Path

import numpy as np
from huggingface_hub import hf_hub_download
from piper import PiperVoice, SynthesisConfig

VOICES = (
    "en/en_US/ljspeech/medium/en_US-ljspeech-medium",
    "en/en_US/john/medium/en_US-john-medium",
    "en/en_GB/cori/high/en_GB-cori-high",
)
ONSETS = "b ch d f g h j k l m n p r s sh t th v w y z br st pl"
RHYMES = "a ee o oo ay ow ight an en in un at et it ot ack ish ell ar or ing ast"
FILES, SENTENCES = 10, 4


def sentence(rng: np.random.Generator) -> str:
    def word() -> str:
        if rng.random() < 0.15:
            return str(rng.integers(200))
        return "".join(
            rng.choice(ONSETS.split()) + rng.choice(RHYMES.split()) for _ in range(rng.choice([1, 1, 2]))
        )

    return " ".join(word() for _ in range(rng.integers(3, 10))).capitalize() + rng.choice(
        [".", ".", "?", "!"]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    out, rng = parser.parse_args().out, np.random.default_rng(0)
    out.mkdir(parents=True)
    for name in VOICES:
        voice = PiperVoice.load(
            *(hf_hub_download("rhasspy/piper-voices", name + end) for end in (".onnx", ".onnx.json"))
        )
        for number in range(FILES):
            text = " ".join(sentence(rng) for _ in range(SENTENCES))
            with wave.open(str(out / f"{Path(name).name}-{number}.wav"), "wb") as file:
                voice.synthesize_wav(text, file, SynthesisConfig(length_scale=rng.uniform(0.8, 1.2)))


if __name__ == "__main__":
    main()
