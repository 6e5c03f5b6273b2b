"""The pure embedder and detector, and that whole tracks go through the same ones."""

import re
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from lava_jax import Key, LavaError, marks
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.marks.interface import Stamp
from lava_jax.marks.picture import BuiltinPicture, PictureModel, embedder
from lava_jax.marks.picture.blocks import Blocks, measure
from lava_jax.marks.picture.format import LUMA, shrunk
from lava_jax.marks.picture.gain import correlation, edgedness
from lava_jax.media import Frame

embed, log_ratio, features = map(jax.jit, (PictureModel.embed, PictureModel.log_ratio, PictureModel.features))
UNLUCKY = Key((20084).to_bytes(32))  # its spreading vectors overlap in the top left corner


@pytest.fixture(scope="module")
def model():
    return marks.load_marks()[0]


@pytest.fixture(scope="module")
def clip():
    return synthetic_clip(3, seconds=1.6, height=180, width=180)


@pytest.fixture(scope="module")
def frames(clip):
    return clip.frames / np.float32(255)


@pytest.fixture(scope="module")
def pattern(model, key, frames):
    return model.pattern(key, frames.shape, fps=25.0)


@pytest.fixture(scope="module")
def marked(model, frames, pattern):
    return np.asarray(embed(model, frames, pattern))


def test_the_log_ratio_says_absent_just_where_the_mark_is(model, frames, marked, pattern):
    forged = marked.copy()
    forged[10:26, 50:110, 60:110] = frames[10:26, 50:110, 60:110]
    stack = np.stack([marked, frames, forged])
    honest, unmarked, found = jax.jit(jax.vmap(model.log_ratio, (0, None)))(stack, pattern)
    assert honest.max() < 0 < unmarked.min()
    assert np.flatnonzero(found > 0).tolist() == list(range(10, 26))
    assert log_ratio(model, marked, model.pattern(Key(bytes(32)), frames.shape)).min() > 0
    assert_allclose(honest, log_ratio(model, marked, pattern), atol=1e-2)


def pasted(marked, frames, span):
    forged = marked.copy()
    forged[span, 50:110, 60:110] = frames[span, 50:110, 60:110]
    return forged


def test_a_longer_forgery_adds_frames_of_evidence_not_evidence_per_frame(model, frames, marked, pattern):
    brief, long = (log_ratio(model, pasted(marked, frames, slice(10, end)), pattern) for end in (20, 36))
    assert brief[:9].max() < 0 < brief[14]
    assert float(long[14]) == pytest.approx(float(brief[14]), rel=0.15)


@pytest.mark.parametrize(("length", "accuses"), [(2, False), (6, True)])
def test_a_patch_accuses_only_if_it_lasts_a_few_frames(model, frames, marked, pattern, length, accuses):
    found = log_ratio(model, pasted(marked, frames[::-1], slice(10, 10 + length)), pattern)
    assert (found.clip(0).sum() > 18) == accuses


def test_a_figure_accuses_if_it_was_written_in_after_the_marking_and_not_before(
    model, frames, marked, pattern
):
    def written(frames):
        frames, ink = np.array(frames), np.random.default_rng(0).random((10, 20)) < 0.4
        frames[8:36, 40:50, 30:50][:, ink] = 0
        return frames

    assert log_ratio(model, written(marked), pattern).clip(0).sum() > 36
    assert log_ratio(model, embed(model, written(frames), pattern), pattern).max() < 0


def test_a_block_that_is_a_beat_late_is_stale(model, frames, pattern):
    still = np.random.default_rng(0).uniform(0.1, 0.9, (1, 36, 36, 1)).repeat(5, 1).repeat(5, 2)
    late = np.array(embed(model, np.tile(np.float32(still), (40, 1, 1, 3)), pattern))
    late[9:, :60] = late[:-9, :60].copy()
    stale = features(model, late, pattern).stale
    assert stale[10:, 1:5].mean() > 0.7 and abs(stale[10:, 8:].mean()) < 0.1
    assert not stale[:6].any()


def test_a_track_is_marked_as_the_array_is(model, key, clip, frames, marked):
    streamed = BuiltinPicture(key, model).embed(clip.picture_track(), Stamp(0))
    ours, theirs = (
        np.stack([frame.luma(144, 144) for frame in streamed]),
        shrunk(255 * marked @ LUMA, (144, 144)),
    )
    change = theirs - shrunk(255 * frames @ LUMA, (144, 144))
    # Rounding tips a few carriers to the other side of halfway.
    assert np.median(abs(ours - theirs)) < 0.15 * change.std()


def test_a_track_is_judged_as_the_array_is(model, key, clip, frames, marked, pattern):
    forged = marked.copy()
    forged[10:26, 50:110, 60:110] = frames[10:26, 50:110, 60:110]
    track = replace(clip, frames=np.rint(255 * forged).astype(np.uint8)).picture_track()
    grey = np.stack([frame.luma(180, 180) for frame in track])[..., None].repeat(3, -1) / 255
    reading = BuiltinPicture(key, model).read(track)
    assert_allclose(reading.log_ratio, log_ratio(model, grey, pattern), rtol=0.05, atol=0.1)
    assert (reading.log_ratio == BuiltinPicture(key, model).read(track).log_ratio).all()


@pytest.mark.parametrize("size", [(144, 256), (200, 270), (360, 640), (721, 1283)])
def test_the_fast_scaler_gives_the_canvas_of_the_pure_one(size):
    rgb = synthetic_clip(1, seconds=0.04, height=size[0], width=size[1]).frames[0]
    apart = Frame.from_rgb(rgb).luma(144, 256) - shrunk(rgb @ np.float32(LUMA), (144, 256))
    assert abs(apart).max() < 1.5 and abs(apart.mean()) < 0.1


def test_a_corner_in_which_the_key_overlaps_is_marked_and_old_files_are_not_judged_there(model, monkeypatch):
    frames = np.random.default_rng(0).uniform(0.1, 0.9, (40, 36, 36, 1)).astype(np.float32)
    frames = frames.repeat(4, 1).repeat(4, 2).repeat(3, 3)
    pattern = model.pattern(UNLUCKY, frames.shape, fps=2)

    def corner():
        seen = features(model, jax.jit(lambda x: model.embed(x, pattern))(frames), pattern)
        return correlation(seen.offset)[:, :2, :2].mean((1, 2, 3)), seen.judged

    assert corner()[0].min() > 0.8
    monkeypatch.setattr(embedder, "_overshoot", lambda *shape: np.full(shape, 1.6, np.float32))  # as released
    kept, judged = corner()
    assert (kept < 0.5).any() and not judged[kept < 0.7, :2, :2].any()
    assert judged[:, 2:-2].all() and judged[:, -2:, -2:].mean() > 0.9


@pytest.mark.parametrize("opening", [False, True], ids=["dim", "fading in"])
def test_no_key_comes_near_accusing_a_smooth_moving_picture(model, opening):
    rng = np.random.default_rng(0)
    haze = ndimage.gaussian_filter(rng.normal(size=(40, 180, 180, 1)), (1, 14, 14, 0)).repeat(3, -1)
    frames = np.float32(40 + 5 * haze / haze.std()) / 255
    frames[:, 60:90, 40:140] += 0.4
    if opening:
        frames *= np.linspace(-0.5, 0.6, 40, dtype="f4").clip(0)[:, None, None, None]
    for number in range(12):
        pattern = model.pattern(Key(rng.bytes(32)), frames.shape, file_id=number)
        found = log_ratio(model, np.rint(255 * embed(model, frames, pattern)) / 255, pattern)
        assert found.clip(0).sum() < 3  # of the 12 nats or more that an accusation takes


def test_arrays_of_the_wrong_kind_are_named(model, key, clip, frames, pattern):
    with pytest.raises(LavaError, match="divide by 255"):
        model.embed(clip.frames, pattern)
    with pytest.raises(LavaError, match=r"for \(40, height, width, 3\), not \(39,"):
        model.log_ratio(frames[1:], pattern)
    with pytest.raises(LavaError, match="frames, height, width, 3"):
        model.pattern(key, frames.shape[1:])


def test_blocks_beside_crushed_blacks_go_unjudged(model, frames, pattern):
    shaded = 0.15 + 0.7 * frames
    shaded[:, :, :60] *= 0.1
    graded = (1.25 * embed(model, shaded, pattern) - 0.12).clip(0, 1)
    judged = np.asarray(features(model, graded, pattern).judged)
    # The blacks fill six columns of blocks, and the seventh's basis functions reach into them.
    assert not judged[..., :7].any() and judged[..., 8:].mean() > 0.9


def test_a_few_frames_that_match_by_luck_prove_no_mark(model, frames, marked, pattern):
    """A sliver of the mark stands in for the luck of one key in a thousand."""
    lucky = frames.copy()
    lucky[10:16, :30] = marked[10:16, :30]
    seen = features(model, lucky, pattern)
    z = np.sum(correlation(seen.offset) * seen.judged[..., None], (1, 2, 3)) / seen.judged.sum((1, 2)) ** 0.5
    assert 4.5 < z.max() < 7
    assert not seen.readable.any() and log_ratio(model, lucky, pattern).min() > 0


def test_weights_without_the_later_leaves_load_and_behave_as_they_did(model, pattern, frames, tmp_path):
    with np.load(Path(marks.__file__).with_name(marks.FILE_NAME)) as file:
        kept = {name: file[name] for name in file if not re.search("step$|calibration|overlays", name)}
    np.savez(tmp_path / marks.FILE_NAME, **kept)
    old = marks.load_marks(tmp_path)[0]
    assert [float(old.embedder.gain(each)) for each in (0.5, 0.7, 1, 1.5)] == pytest.approx(
        [0.5, 0.7, 1, 1.5]
    )
    assert list(map(float, old.detector.calibration)) == pytest.approx([2, 360, 0.15])
    location = jax.jit(lambda: old.detector(old.features(frames, pattern)).location)()
    assert_allclose(location.belief, location.absence)


def test_small_print_is_marked_more_fully_than_the_plain_ground_beside_it(model, pattern):
    frames = np.full((40, 180, 180, 3), 0.12, np.float32)
    frames[:, ::3, :90] = 0.4  # too fine for the carriers to see

    def kept(model):
        seen = features(model, embed(model, frames, pattern), pattern)
        near = correlation(seen.offset)[:, 1:-1]
        return near[:, :, 1:8].mean(), near[:, :, 11:].mean()

    printed, plain = kept(model)
    assert printed > 0.85 and plain < 0.5
    assert kept(model._replace(embedder=model.embedder._replace(texture=np.float32(-30))))[0] < 0.7


def test_a_vignette_is_undone(model, marked, pattern):
    y, x = np.ogrid[-1:1:180j, -1:1:180j]
    shade = np.float32(np.cos(0.45 * np.hypot(y, x)) ** 4)[..., None]
    plain, shaded = (features(model, each, pattern) for each in (marked, marked * shade))
    assert shaded.shaded and not plain.shaded
    assert correlation(shaded.offset).mean() > 0.9 * correlation(plain.offset).mean()


def test_a_weak_mark_on_plain_ground_is_no_edge_whatever_gain_it_suggested(model, pattern):
    plain = embed(model, np.full((40, 180, 180, 3), 0.8, np.float32), pattern)
    canvas = shrunk(255 * plain @ np.float32(LUMA), pattern.grid.canvas)
    assert not edgedness(Blocks.of(measure(canvas, canvas[0])), 0.35).any()
