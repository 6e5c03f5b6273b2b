import numpy as np
import pytest
import torch

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.marks.bridge import BridgedPicture, Detection, keyed_message, on_faces, on_torch, picture
from lava_jax.marks.interface import Stamp
from lava_jax.media import Clip


def track_of(levels, height=8, width=12):
    frames = np.broadcast_to(np.uint8(levels)[:, None, None, None], (len(levels), height, width, 3))
    return Clip(frames.copy(), np.zeros(0), 10.0, 8000).picture_track()


def brightness(batch):
    return batch.mean(1)


def levels_of(frames):
    return [frame.rgb().mean() for frame in frames]


@pytest.mark.parametrize("batch_size", [1, 2, 16])
def test_scores_are_absence_whatever_the_batch(batch_size):
    reading = BridgedPicture(brightness, batch_size=batch_size).read(track_of([255, 0, 51, 255, 0]))
    np.testing.assert_allclose(reading.score, [0, 1, 0.8, 0, 1], atol=0.01)
    np.testing.assert_allclose(reading.times, np.arange(5) / 10)
    assert (reading.maps > 127).all(axis=(1, 2)).tolist() == [False, True, True, False, True]
    assert reading.found is None and reading.log_ratio is None
    assert "takes no key" in reading.notes[0]


def test_a_model_sees_upright_rgb_with_channels_first():
    frames = np.zeros((1, 8, 12, 3), np.uint8)
    frames[0, :4, 6:, 0] = 255
    track = Clip(frames, np.zeros(0), 10.0, 8000).picture_track()
    maps = BridgedPicture(lambda batch: batch[:, 0], high_means="forged").read(track).maps
    np.testing.assert_array_equal(maps > 127, frames[..., 0] > 0)


def test_a_module_runs_in_evaluation_mode_without_gradients():
    class Probe(torch.nn.Module):
        def forward(self, batch):
            assert not self.training and not torch.is_grad_enabled()
            return batch.mean(dim=(1, 2, 3)).bfloat16()

    for model in (Probe(), Probe().forward):
        reading = BridgedPicture(model).read(track_of([0, 255]))
        np.testing.assert_allclose(reading.score, [1, 0], atol=0.01)
        assert reading.maps is None


def test_an_unknown_device_is_named(monkeypatch):
    monkeypatch.setenv("LAVA_TORCH_DEVICE", "abacus")
    with pytest.raises(LavaError, match="abacus"):
        on_torch(brightness)


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        (lambda batch: 8 * brightness(batch) - 4, "logits"),
        (lambda batch: brightness(batch) * np.nan, "NaN"),
        (lambda batch: batch, r"shape \(2, 3, 8, 12\)"),
        (lambda batch: brightness(batch)[..., None], r"shape \(2, 8, 12, 1\)"),
        (lambda batch: brightness(batch).transpose(0, 2, 1), r"map of \(12, 8\)"),
        (lambda batch: np.full((2, 2), 0.5), "one class"),
        (lambda batch: np.zeros(3), r"shape \(3,\)"),
        (lambda batch: 0.5, r"shape \(\)"),
        (lambda batch: {"prob": batch}, "dict"),
        (lambda batch: (np.zeros(2), np.zeros(2)), "tuple"),
        (lambda batch: None, "NoneType"),
        (lambda batch: "yes", "not an array of numbers"),
        (lambda batch: Detection(np.zeros(2), where=np.ones(3)), "where"),
        (lambda batch: Detection(np.zeros(2), bits=np.ones(16)), "message"),
        (lambda batch: 1 / 0, r"failed on float32 \(2, 3, 8, 12\): ZeroDivisionError"),
    ],
)
def test_a_wrong_detection_is_an_error_not_a_verdict(detector, message):
    with pytest.raises(LavaError, match=message):
        BridgedPicture(detector).read(track_of([0, 255]))


@pytest.mark.parametrize(
    ("embedder", "message"),
    [
        (lambda batch: 255 * batch, "undo any normalisation"),
        (lambda batch: (batch - 0.45) / 0.225, "undo any normalisation"),
        (lambda batch: batch.transpose(0, 2, 3, 1), "not its input's"),
        (lambda batch: batch + np.inf, "infinity"),
        (None, "no embedder"),
    ],
)
def test_a_wrong_embedding_is_an_error(embedder, message):
    with pytest.raises(LavaError, match=message):
        list(BridgedPicture(brightness, embedder).embed(track_of([0, 255]), Stamp(0)))


def test_strength_scales_the_residual_of_a_model_that_works_in_place():
    def lighten(batch):
        batch += 4 / 255
        return batch

    marked = BridgedPicture(brightness, lighten).embed(track_of([100, 255]), Stamp(0), strength=3)
    np.testing.assert_allclose(levels_of(marked), [112, 255], atol=1)


def test_a_residual_in_place_of_the_picture_warns():
    with pytest.warns(LavaWarning, match="far more than a mark should"):
        list(BridgedPicture(brightness, np.zeros_like).embed(track_of([128]), Stamp(0)))


def test_a_passive_detector_leaves_the_picture_and_says_so():
    mark, track = BridgedPicture(brightness, high_means="forged"), track_of([40, 200])
    with pytest.warns(LavaWarning, match="left unmarked"):
        assert levels_of(mark.embed(track, Stamp(0))) == levels_of(track)
    assert "proves nothing authentic" in mark.read(track).notes[0]


def test_only_marked_frames_vote_on_the_message(key):
    message = keyed_message(key, "toy", 32)

    def detector(batch):
        marked = batch.mean(axis=(1, 2, 3)) > 0.5
        return Detection(marked, np.where(marked[:, None], message, ~message))

    def found(levels, expected):
        return BridgedPicture(detector, message=expected).read(track_of(levels)).found

    assert found([0, 0, 0, 255], message) is None
    assert found([255], keyed_message(key, "other", 32)) is False
    assert found([0], ~message) is False


def test_maps_shrink_to_stay_within_their_memory(monkeypatch):
    monkeypatch.setattr(picture, "MAP_BYTES", 20_000)
    left_half = np.tile(np.arange(600) < 300, (400, 1))
    mark = BridgedPicture(lambda batch: np.stack([left_half] * len(batch)))
    maps = mark.read(track_of([0] * 30)).maps
    assert len(maps) == 30 and maps.nbytes <= 20_000
    assert (maps[..., :10] == 0).all() and (maps[..., -10:] == 255).all()


def test_faces_are_cropped_and_a_frame_without_one_is_no_evidence():
    from skimage import data

    portrait = data.astronaut()[:256, 100:420]
    crops = []

    def classifier(batch):
        crops.extend(batch)
        return np.full(len(batch), 0.9)

    clip = Clip(np.stack([np.zeros_like(portrait), portrait]), np.zeros(0), 10.0, 8000)
    reading = BridgedPicture(on_faces(classifier, size=32), high_means="forged").read(clip.picture_track())
    np.testing.assert_allclose(reading.score, [np.nan, 0.9], atol=1e-6)
    (crop,) = crops
    face = portrait[100:140, 105:145].mean(axis=(0, 1)) / 255
    np.testing.assert_allclose(crop[:, 11:21, 11:21].mean(axis=(1, 2)), face, atol=0.05)


def test_a_face_at_the_edge_is_cropped_inside_the_picture():
    ramp = np.broadcast_to(np.arange(40, dtype=np.float32) / 40, (1, 3, 20, 40))
    detector = on_faces(lambda crops: crops.mean(axis=(1, 2, 3)), size=13, find=lambda _: (0, 39, 10))
    assert detector(ramp).probability == pytest.approx(ramp[..., -13:].mean())
