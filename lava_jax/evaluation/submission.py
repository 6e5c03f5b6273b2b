"""Predictions as the official scripts of LAV-DF and AV-Deepfake1M read them.

The scripts want a prediction for every record of the metadata that they are given, so give them the records
of the test split.
"""

import json
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from lava_jax.files import PathLike, write_text, written_whole
from lava_jax.sync.edits import runs

_PROPOSALS = 100
_LAVDF_FPS = 25


def write_submission(
    stem: PathLike, dataset: str, predictions: Iterable[tuple[str, Float[np.ndarray, "frames"], float]]
) -> None:
    """Write `stem`.json from each clip's name, probability and frame rate: {file: [[score, start, end]]}.

    The proposals are those of `metrics.segments_of`. AV-Deepfake1M's AUC reads `stem`.txt, "file;score".
    """
    whole_clips = []
    with written_whole(f"{stem}.json") as draft, draft.open("w") as file:
        file.write("{")
        for index, (name, probability, fps) in enumerate(predictions):
            unit = (_LAVDF_FPS if dataset == "lavdf" else 1) / float(fps)
            spans = runs(np.asarray(probability) > 0.5).tolist()
            found = [[float(probability[a:b].mean()), a * unit, b * unit] for a, b in spans]
            found = sorted(found, key=lambda proposal: -proposal[0])[:_PROPOSALS]
            # Each script fails on fewer. Empty proposals that rank last change no figure.
            found += [[0, 0, 0]] * ((_PROPOSALS if dataset == "lavdf" else 1) - len(found))
            if dataset != "lavdf":
                name = name.removeprefix("train/").removeprefix("val/")
                whole_clips.append(f"{name};{np.nan_to_num(probability).max()}\n")
            file.write(f"{',' if index else ''}\n{json.dumps(name)}: {json.dumps(found)}")
        file.write("\n}\n")
    if whole_clips:
        write_text(f"{stem}.txt", "".join(whole_clips))
