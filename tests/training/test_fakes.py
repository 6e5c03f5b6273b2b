"""Forgeries to train on, and honest reposts."""

import os

import numpy as np
import pytest

from lava_jax.forgery.synth import synthetic_clip
from lava_jax.training import fakes, reposts


@pytest.mark.parametrize(("seed", "small"), [(seed, seed > 3) for seed in range(6)])
def test_the_cover_holds_every_changed_pixel_and_no_two_forgeries_overlap(seed, small):
    rng = np.random.default_rng(seed)
    marked, source = rng.integers(256, size=(2, 32, 288, 288, 1), dtype=np.uint8)
    fake, cover = fakes.patched(marked, source, lambda *box: source[np.ix_(*box)], 6, rng, small)
    changed, inside = (fake != marked)[..., 0], cover.repeat(2, 1).repeat(2, 2)
    assert cover.max() <= 1 and not changed[inside == 0].any()
    assert changed[inside > 0.5].mean() > 0.2


def test_a_small_forgery_covers_a_few_blocks():
    rng = np.random.default_rng(0)
    blocks = [18**2 * fakes.cover_of(rng, 32, small=True).mean((1, 2)).max() for _ in range(40)]
    assert 1 < np.median(blocks) < 5 and max(blocks) < 30


def test_uploads_keep_the_size_and_range_from_nearly_lossless_to_worn():
    clip = synthetic_clip(1, 0.4, 144, 144)
    video = reposts.Video.of(clip).scaled(1)
    sent = video.clip().frames.astype(float)
    errors = [
        abs(reposts.uploaded(video, np.random.default_rng(n)).clip().frames - sent).mean() for n in range(12)
    ]
    assert 0 < 2 * min(errors) < max(errors) < 8


@pytest.mark.parametrize("recipe", reposts._CODECS)
def test_each_codec_returns_the_frames_and_leaves_the_callers_priority(recipe, monkeypatch):
    monkeypatch.setattr(reposts, "_CODECS", {recipe: 1})
    clip, policy = synthetic_clip(1, 0.4, 144, 144), os.sched_getscheduler(0)
    received = reposts.compressed(reposts.Video.of(clip), np.random.default_rng(2), [144], worst=24).clip()
    assert 0.5 < abs(received.frames - clip.frames.astype(float)).mean() < 8
    assert os.sched_getscheduler(0) == policy
