"""The real package and its real loader, with random weights."""

import os
from dataclasses import replace
from urllib.error import URLError

import numpy as np
import pytest
import torch

from lava_jax.cli import main
from lava_jax.errors import LavaError
from lava_jax.marks.interface import Stamp
from lava_jax.marks.registry import sound_mark
from lava_jax.media import Clip, write_clip

os.environ["NO_TORCH_COMPILE"] = "1"
pytestmark = pytest.mark.filterwarnings(
    "ignore:audioseal changes the sound", "ignore::FutureWarning", "ignore:.*torch.jit"
)
SOUND = 0.1 * np.random.default_rng(0).standard_normal(24_000).astype(np.float32)
CLIP = Clip(np.zeros((0, 2, 2, 3), np.uint8), SOUND, 25.0, 16_000)
TRACK = CLIP.sound_track()


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """The released architecture at a quarter of its width, saved as the release is: weight-normalised."""
    from audioseal import AudioSeal, builder, loader
    from omegaconf import OmegaConf

    torch.manual_seed(0)
    folder, built = tmp_path_factory.mktemp("audioseal"), {}
    for part, card, schema, create in (
        ("generator", "audioseal_wm_16bits", builder.AudioSealWMConfig, builder.create_generator),
        ("detector", "audioseal_detector_16bits", builder.AudioSealDetectorConfig, builder.create_detector),
    ):
        config = OmegaConf.to_container(loader.load_local_model_config(card))
        config["seanet"]["n_filters"] = 8
        built[part] = create(AudioSeal.parse_config(config, schema)).eval()
        state = {}
        for name, values in built[part].state_dict().items():
            stored = name.replace("inner_conv.", "")
            if name.endswith("inner_conv.weight"):
                state |= {f"{stored}_v": values, f"{stored}_g": values.norm(dim=(1, 2), keepdim=True)}
            else:
                state[stored] = values
        torch.save({"xp.cfg": config, "model": state}, folder / f"{part}_base.pth")
    return folder, built["generator"], built["detector"]


@pytest.fixture(scope="module")
def mark(models, key):
    return sound_mark(f"audioseal:{models[0]}", key)


def embedded(mark):
    return np.concatenate([block[0] for block in mark.embed(TRACK, Stamp(0))])


def test_it_marks_and_reads_as_the_package_does(models, mark):
    _, generator, detector = models
    sound = torch.tensor(SOUND)[None, None]
    with torch.no_grad():
        expected = generator(sound, message=torch.tensor(mark.message).long()[None])
        presence, bits = detector(sound)
    np.testing.assert_allclose(embedded(mark), expected[0, 0], atol=1e-5)
    np.testing.assert_allclose(mark.read(TRACK).score, 1 - presence[0, 1].view(-1, 160).mean(1), atol=1e-5)
    np.testing.assert_allclose(mark.detector(SOUND[None, None]).bits, bits, atol=1e-3)


def test_chunked_and_whole_agree(mark):
    chunked = replace(mark, chunk_seconds=0.4, context_seconds=0.4)
    np.testing.assert_allclose(embedded(chunked), embedded(mark), atol=1e-4)
    np.testing.assert_allclose(chunked.read(TRACK).score, mark.read(TRACK).score, atol=1e-4)


def test_random_weights_find_no_mark(mark):
    reading = mark.read(TRACK)
    assert reading.found is False and reading.log_ratio is None


def test_either_file_names_the_pair(models, mark, key):
    other = sound_mark(f"audioseal:{models[0] / 'generator_base.pth'}", key)
    np.testing.assert_array_equal(other.read(TRACK).score, mark.read(TRACK).score)


def drop_lstm(checkpoint):
    checkpoint["model"] = {name: values for name, values in checkpoint["model"].items() if "lstm" not in name}


def poison(checkpoint):
    next(iter(checkpoint["model"].values())).fill_(np.nan)


@pytest.mark.parametrize(
    ("spoil", "message"), [(drop_lstm, "lacks .*lstm"), (poison, "NaN"), (dict.clear, "")]
)
def test_weights_that_do_not_fit_are_refused(models, key, tmp_path, spoil, message):
    for part in ("detector", "generator"):
        checkpoint = torch.load(models[0] / f"{part}_base.pth")
        spoil(checkpoint)
        torch.save(checkpoint, tmp_path / f"{part}_base.pth")
    with pytest.raises(LavaError, match=f"cannot load audioseal from .*{message}"):
        sound_mark(f"audioseal:{tmp_path}", key)


def test_half_a_pair_is_refused(key, tmp_path):
    (tmp_path / "detector_base.pth").touch()
    with pytest.raises(LavaError, match="two files"):
        sound_mark(f"audioseal:{tmp_path}", key)


def test_it_downloads_by_name_and_says_what_to_do_offline(key, monkeypatch):
    asked = []

    def offline(url):
        asked.append(url)
        raise URLError("no route")

    monkeypatch.setattr("audioseal.loader.load_model_checkpoint", offline)
    with pytest.raises(LavaError, match=r"audioseal:PATH.*no route"):
        sound_mark("audioseal", key)
    assert asked == ["https://huggingface.co/facebook/audioseal/resolve/main/generator_base.pth"]


def test_random_weights_fail_the_self_check(models, capsys):
    assert main(["backends", "--check", "--audio", f"audioseal:{models[0]}"]) == 2
    output = capsys.readouterr().out
    assert "FAIL  marked material reads" in output and "FAIL  this key's mark" in output


def test_the_commands_take_it_and_never_call_random_weights_authentic(models, key, tmp_path):
    key.save(tmp_path / "key")
    write_clip(CLIP, tmp_path / "in.wav")
    source, target, options = str(tmp_path / "in.wav"), tmp_path / "out.wav", ["--key", str(tmp_path / "key")]
    assert main(["embed", source, str(target), *options, "--audio", f"audioseal:{tmp_path}"]) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.wav", "key"]
    options += ["--audio", f"audioseal:{models[0]}", "--records", ""]
    assert main(["embed", source, str(target), *options]) == 0
    for fusion in ("default", "paper"):
        assert main(["detect", str(target), *options, "--fusion", fusion]) == 3
