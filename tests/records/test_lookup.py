"""Finding a record by content. Every clip shows the same studio, unless it says otherwise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from lava_jax import LavaWarning, PublicKey
from lava_jax.forgery.synth import babble, synthetic_clip
from lava_jax.media import Clip
from lava_jax.records import fingerprint, format
from lava_jax.records.archive import Archive
from lava_jax.records.format import Blob, Header, Listing

FPS, RATE, HEIGHT, WIDTH = 8, 8000, 54, 96


def broadcast(number, studio=0, seconds=20):
    """A light wanders over the studio's middle, differently in each."""
    rng = np.random.default_rng([number, 5])
    still = synthetic_clip(studio, 1 / FPS, HEIGHT, WIDTH, FPS).frames
    path = ndimage.gaussian_filter1d(rng.standard_normal((2, seconds * FPS, 1, 1)), FPS / 2, 1)
    rows, columns = np.ogrid[:HEIGHT, :WIDTH]
    light = np.exp(-((rows - 27 - 30 * path[0]) ** 2 + (columns - 48 - 30 * path[1]) ** 2) / 30)
    frames = (0.8 * still + 50 * light[..., None]).astype(np.uint8)
    return Clip(frames, babble(rng, seconds * RATE, RATE), FPS, RATE)


def archive_of(clips, key, folder):
    """Records with fingerprints and no copies."""
    (empty := folder / "empty").touch()
    for number, clip in enumerate(clips):
        listings, blobs = [], []
        for kind, track in ("picture", clip.picture_track()), ("sound", clip.sound_track()):
            (rows := folder / kind).write_bytes(b"".join(fingerprint.rows(track)))
            listings.append(Listing(kind, 0, clip.seconds, WIDTH / HEIGHT, Blob.of(rows), Blob.of(empty)))
            blobs += [rows, empty]
        format.write(
            folder / f"{number:02}.lava", key, Header(f"{number:08x}", clip.seconds, tuple(listings)), blobs
        )
    return Archive([folder], [PublicKey.of(key)])


@pytest.fixture(scope="module", params=["small", "indexed"], autouse=True)
def size(request):
    """Every test holds too where sketches pick three records to be read."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "indexed":
            patch.setattr("lava_jax.records.index.SMALL", 3)
            patch.setattr("lava_jax.records.ranking._READ", 3)
        yield


@pytest.fixture(scope="module")
def archive(size, key, tmp_path_factory):
    clips = [broadcast(number, studio=number * (number > 7)) for number in range(12)]
    return archive_of(clips, key, tmp_path_factory.mktemp("archive"))


def first(archive, picture=None, sound=None):
    shortlist = next(
        records for records, likely, _ in archive.shortlists(picture, sound) if records and likely
    )
    return [int(record.header.file_id, 16) for record in shortlist]


def sides(frames):
    blurred = ndimage.gaussian_filter(frames, 6, axes=(1, 2))
    return np.concatenate([blurred[:, :, :20], frames, blurred[:, :, -20:]], 2)


REFRAMINGS = {
    "upright": lambda frames: frames[:, :, 30:60],
    "bars": lambda frames: np.pad(frames, [(0, 0), (21, 21), (0, 0), (0, 0)]),
    "page": lambda frames: np.pad(frames, [(0, 0), (12, 8), (6, 34), (0, 0)], constant_values=240),
    "sides": sides,
    "zoom": lambda frames: frames[:, 4:-4, 7:-7] // 2,
}


@pytest.mark.parametrize("name", REFRAMINGS)
def test_a_trimmed_reframed_picture_finds_its_record(archive, name):
    clip = broadcast(5)
    assert first(archive, replace(clip, frames=REFRAMINGS[name](clip.frames[35:120])).picture_track()) == [5]


@pytest.mark.parametrize("speed", [0.8, 1.0, 1.25])
def test_either_track_finds_it_at_another_speed(archive, speed):
    clip = broadcast(2)
    played = Clip(clip.frames[20:], clip.sound[21_000:] / 9, FPS * speed, round(RATE * speed))
    assert first(archive, sound=played.sound_track()) == first(archive, played.picture_track()) == [2]


@pytest.mark.parametrize("is_inset", [False, True])
def test_a_few_silent_seconds_late_in_other_footage_find_their_record(archive, is_inset):
    frames = synthetic_clip(50, 40, 2 * HEIGHT, 2 * WIDTH, FPS).frames.copy()
    quoted = broadcast(9, studio=9).frames[40:72]
    if is_inset:
        frames[205:237, 40 : 40 + HEIGHT, 15 : 15 + WIDTH] = quoted
    else:
        frames[205:237] = quoted.repeat(2, 1).repeat(2, 2)
    found = archive.shortlists(Clip(frames, np.zeros(0), FPS, RATE).picture_track(), None)
    spans = {
        record.header.file_id: span
        for each in found
        if each.likely
        for record, span in zip(each.records, each.spans, strict=True)
    }
    start, end = spans["00000009"]
    assert min(end, 237 / FPS) - max(start, 205 / FPS) > 3


def test_a_still_finds_its_record(archive):
    clip = broadcast(9, studio=9)
    assert first(archive, replace(clip, frames=clip.frames[:1]).picture_track()) == [9]


def test_a_stranger_costs_two_comparisons_at_most(archive):
    clip = broadcast(40, studio=40)
    shortlists = archive.shortlists(clip.picture_track(), clip.sound_track())
    assert [likely for records, likely, _ in shortlists for _ in records] == [False, False]


def test_it_reads_past_a_shared_opening_and_names_a_changed_fingerprint(key, tmp_path):
    opening = broadcast(99, seconds=9)
    clips = [
        Clip(np.concatenate([opening.frames, own.frames]), np.append(opening.sound, own.sound), FPS, RATE)
        for own in (broadcast(number, seconds=8) for number in range(5))
    ]
    archive = archive_of(clips, key, tmp_path)
    (tmp_path / "01.lava").write_bytes((tmp_path / "01.lava").read_bytes()[:-1] + b"\xff")
    with pytest.warns(LavaWarning, match=r"01\.lava was changed"):
        assert first(archive, clips[3].picture_track(), clips[3].sound_track()) == [3]
    assert len(archive.records) == 4
