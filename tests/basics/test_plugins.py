"""A user's steps and edits by name and as objects, and the digest that keeps old scores from coming back."""

import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest

import lava_jax as lava
from lava_jax.channels import Step, transmit
from lava_jax.forgery import Scene, forge, synthetic_clip
from lava_jax.plugins import digest, load

CLIP = synthetic_clip(0, 1.0, 32, 48)
NOTEBOOK = """
import functools, threading, types
import jax, numpy as np
from lava_jax.channels import Step

LEVEL, TABLE, LOCK, WORDS = 0.5, np.arange(3.0), threading.Lock(), {"a", "b", "c", "d"}
unused = "first"

class Filter:
    taps = 3
    def __init__(self, depth): self.depth = depth
    @property
    def width(self): return 11
    @staticmethod
    def shape(): return 12
    def __call__(self, x): return x * self.depth

@jax.jit
def compiled(x): return x + 13

@functools.cache
def remembered(): return 14

def again(n): return 15 if n else again(n - 1)

def make(held):
    def change(clip, rng, default=16):
        return [held(LEVEL), TABLE, LOCK, WORDS, compiled, remembered, again, lambda: np.tanh(17)]
    return change

step = Step.on_sound(functools.partial(make(Filter(18)), default=19))
"""


def digest_of(source):
    exec(source, namespace := {"__name__": "__main__"})
    return digest(namespace["step"])


@pytest.mark.parametrize(
    "old, new",
    [
        ("0.5", "0.6"),
        ("3.0", "4.0"),
        ("taps = 3", "taps = 4"),
        ("x * self", "x / self"),
        ("tanh", "sinh"),
        ('"d"', '"e"'),
        *((str(number), "99") for number in range(11, 20)),
    ],
)
def test_the_digest_changes_with_all_that_the_code_reaches(old, new):
    assert digest_of(NOTEBOOK.replace(old, new)) != digest_of(NOTEBOOK)


def test_the_digest_ignores_comments_and_other_code_and_is_the_same_in_another_process():
    assert digest_of(NOTEBOOK.replace("first", "second").replace("+ 13", "+ 13  # a comment")) == digest_of(
        NOTEBOOK
    )
    script = f"{NOTEBOOK}\nfrom lava_jax.plugins import digest\nprint(digest(step))"
    runs = (
        subprocess.run([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}, stdout=-1)
        for seed in "12"
    )
    (printed,) = {run.stdout for run in runs}
    assert len(printed.strip()) == 16


def test_the_digest_follows_a_helper_that_is_imported_in_a_function(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "lazy_step.py").write_text("def step():\n    import lazy_helper\n    return lazy_helper.x\n")
    digests = set()
    for value in "121":
        (tmp_path / "lazy_helper.py").write_text(f"x = {value}\n")
        digests.add(digest(load("lazy_step:step", tmp_path)))
    assert len(digests) == 2


def test_weights_count_by_their_values():
    torch = pytest.importorskip("torch")

    def model(seed):
        torch.manual_seed(seed)
        return torch.nn.Linear(2, 2), jax.numpy.full(2, seed)

    assert digest(model(0)) == digest(model(0))
    assert digest(model(0)[0]) != digest(model(1)[0]) and digest(model(0)[1]) != digest(model(1)[1])


def test_objects_from_one_factory_get_names_of_their_own():
    def scaled(clip, rng, factor):
        return factor * clip.sound

    half, double = (lava.plugin(Step.on_sound(partial(scaled, factor=each))) for each in (0.5, 2.0))
    np.testing.assert_array_equal(transmit(CLIP, f"{half}*3 + {double}").clip.sound, CLIP.sound / 4)


def test_a_step_of_ones_own_moves_the_region_and_an_edit_of_ones_own_is_labelled():
    def paint(forgery, plan):
        return forgery.with_picture(plan.span, plan.mouth, np.full_like(plan.fake_frames, 255))

    dark = transmit(CLIP, "brightened-0.9").clip
    roll = Step.on_geometry(lambda clip, rng: np.roll(clip.frames, rng.integers(5, 20), 2))
    forged = forge(paint, Scene(dark, dark))
    received = transmit(forged, roll, seed=4)
    assert np.array_equal(received.region, received.clip.frames[..., 0] == 255)
    assert received.region.sum() == forged.region.sum() > (received.region & forged.region).sum()


@pytest.mark.parametrize(
    "step, message",
    [
        (Step.on_sound(lambda clip, rng: clip.sound[1:]), r"given the shape \(16000,\)"),
        (Step.on_sound(lambda clip, rng: clip.sound * np.nan), "not finite"),
        (Step.on_pixels(lambda clip, rng: clip.frames[:, 1:]), "given the shape"),
        (Step.on_geometry(lambda clip, rng: clip.frames[1:]), "given the shape"),
        (lambda clip, rng: clip.sound, "is no Step"),
        ("object:echo_0123", "given as a Python object"),
        ("nowhere.py:echo", "there is no file nowhere.py"),
    ],
)
def test_a_step_that_would_spoil_the_labels_or_is_missing_is_refused(step, message):
    with pytest.raises(lava.LavaError, match=message):
        transmit(CLIP, step)


def test_an_edit_that_returns_no_forgery_is_refused():
    with pytest.raises(lava.LavaError, match="must return"):
        forge(lambda forgery, plan: forgery.clip, Scene(CLIP, CLIP))
