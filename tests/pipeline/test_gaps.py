"""Sound that stops or is joined, and clocks that leap, by the built-in marks and by a record."""

from dataclasses import replace

import av
import numpy as np
import pytest

import lava_jax as lava
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import open_media, write_clip
from lava_jax.report import wording
from tests.pipeline.conftest import Corner, Tone
from tests.pipeline.made import copied, make, picture, sound


@pytest.fixture(scope="module")
def marked(key):
    return Marker(key).mark(synthetic_clip(3, 5, 144, 192), 3)


@pytest.fixture(scope="module")
def check(key, marked, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gaps")
    write_clip(marked, folder / "marked.mkv")
    record = lava.record(folder / "marked.mkv", key=key, records=folder)

    def check(by_record=False, **tracks):
        write_clip(replace(marked, **tracks), folder / "copy.mkv")
        way = (
            {"signer": lava.PublicKey.of(key), "records": record}
            if by_record
            else {"key": key, "records": ""}
        )
        return lava.detect(folder / "copy.mkv", **way)

    return check


@pytest.mark.parametrize("edit", ["head", "tail", "hiss", "short", "no picture"])
def test_a_muted_half_is_not_authentic_by_the_marks(check, marked, edit):
    samples, half = marked.sound.copy(), len(marked.sound) // 2
    muted = slice(half) if edit == "head" else slice(half, None)
    samples[muted] = np.random.default_rng(0).normal(0, 3e-4, half) if edit == "hiss" else 0
    frames = marked.frames[:0] if edit == "no picture" else marked.frames
    report = check(sound=samples[:half] if edit == "short" else samples, frames=frames)
    assert report.verdict == "partial"
    assert "as if muted" in " ".join(report.notes)


def test_late_sound_leaves_no_gap(check, marked):
    late = np.concatenate([np.zeros(2 * marked.rate, np.float32), marked.sound])[: len(marked.sound)]
    assert check(sound=late).verdict == "authentic"


def test_a_picture_that_fades_out_under_its_sound_is_not_authentic(check, marked):
    gain = np.interp(np.arange(125), [60, 70], [1, 0])[:, None, None, None]
    assert check(True, frames=np.uint8(gain * marked.frames)).verdict in ("partial", "tampered")


def with_joins(marked, filling):
    """A join in each of the two loudest moments, where it is hardest to overlook."""
    loudest = [
        np.abs(marked.sound[at * marked.rate :][: marked.rate]).argmax() + at * marked.rate for at in (1, 3)
    ]
    return np.insert(marked.sound, np.repeat(loudest, len(filling)), np.tile(filling, 2))


@pytest.mark.parametrize("by_record", [False, True])
@pytest.mark.parametrize("seconds", [0.045, 0.12])
def test_an_encoders_padding_at_joins_is_no_cut(check, marked, seconds, by_record):
    report = check(by_record, sound=with_joins(marked, np.zeros(round(seconds * marked.rate))))
    assert (report.verdict, report.notes) == ("authentic", ())


@pytest.mark.parametrize("by_record", [False, True])
def test_an_audible_insertion_as_brief_is_found(check, marked, by_record):
    syllable = 0.2 * np.sign(np.sin(np.arange(round(0.12 * marked.rate)) * 1000 / marked.rate))
    assert check(by_record, sound=with_joins(marked, syllable)).verdict == "tampered"


@pytest.mark.parametrize(
    ("spans", "words"),
    [
        ([(0, 2), (3, 5)], "material removed"),
        ([(0, 2), (0, 2)], "material repeated"),
        ([(3, 5), (0, 2)], "material reordered"),
        ([(0, 2), (5, 6), (2, 4)], "other material inserted"),
    ],
)
def test_an_edit_is_one_line_that_names_it(check, marked, spans, words):
    other = synthetic_clip(4, 1, 144, 192)  # it stands from 5 to 6 s
    frames, samples = np.concatenate([marked.frames, other.frames]), np.append(marked.sound, other.sound)
    report = check(
        by_record=True,
        frames=np.concatenate([frames[25 * start : 25 * end] for start, end in spans]),
        sound=np.concatenate([samples[marked.rate * start : marked.rate * end] for start, end in spans]),
    )
    assert [wording.what(segment, report) for segment in report.segments] == [words]


@pytest.mark.parametrize("by_record", [False, True])
def test_a_quotation_between_other_footage_is_repackaged_and_placed(check, marked, by_record):
    other = synthetic_clip(4, 2, 144, 192)
    frames = np.concatenate([other.frames[:25], marked.frames[50:], other.frames])
    report = check(
        by_record,
        frames=frames,
        sound=np.concatenate([other.sound[: other.rate], marked.sound[2 * marked.rate :], other.sound]),
    )
    assert report.verdict == "repackaged" and report.probability.max() < 0.01
    spans = [time for each in report.segments if each.overlay for time in (each.start, each.end)]
    assert spans == pytest.approx([0, 1, 4, 6], abs=0.05)
    assert wording.story(report) == [
        "Other footage was added.",
        "Between 0:01 and 0:04, this file shows 0:02–0:05 of the original, and no other change was found.",
    ]


def damage(path):
    tracks = open_media(path).tracks.values()
    return [span for track in tracks if list(track) for span in track.damage]


def test_whole_pieces_of_a_broadcast_are_not_damaged(tmp_path):
    pieces = [
        make(tmp_path / f"{n}.ts", picture(ticks=range(50 + 25 * n, 75 + 25 * n))).read_bytes()
        for n in range(3)
    ]
    (joined := tmp_path / "joined.ts").write_bytes(b"".join(pieces))
    with av.open(joined) as file:
        assert any(packet.is_corrupt for packet in file.demux())
    assert not damage(joined)


@pytest.mark.parametrize(("packets", "is_damage"), [(2, False), (8, True)])
def test_a_brief_gap_in_the_sound_is_no_damage(tmp_path, packets, is_damage):
    whole = make(tmp_path / "a.mkv", sound("pcm_s16le", 48000))
    gapped = copied(whole, "audio", lambda time: not 0.5 <= time < 0.5 + packets * 1024 / 48000)
    assert bool(damage(make(tmp_path / "b.mkv", gapped))) == is_damage


def leaping(path, leaps):
    def add(output):
        packets = sound("pcm_s16le", seconds=len(leaps) * 1024 / 16000)(output)
        yield next(packets)
        for packet, leap in zip(packets, np.cumsum(leaps).tolist(), strict=True):
            packet.pts = packet.dts = packet.pts + round(leap / packet.time_base)
            yield packet

    return make(path, picture(), add)


@pytest.mark.parametrize("leaps", [[0] * 9 + [82_800] + [0] * 6, [0] + [500] * 100], ids=["once", "often"])
def test_leaps_of_the_sounds_clock_are_not_filled_without_bound(tmp_path, leaps):
    (track,) = open_media(leaping(tmp_path / "a.mkv", leaps)).sounds
    assert sum(block.shape[1] for block in track) / track.rate < 620
    assert track.leaps[0][1] - track.leaps[0][0] == pytest.approx(max(leaps), abs=0.01)


def test_a_leap_is_reported_and_never_marked(key, tmp_path):
    path = leaping(tmp_path / "a.mkv", [0] * 9 + [82_800] + [0] * 6)
    marks = {"key": key, "visual": Corner(), "audio": Tone(), "records": ""}
    assert "leaps from 0:00.58 to 23:00:00.58" in lava.detect(path, **marks).notes[0]
    with pytest.raises(lava.LavaError, match="leaps from"):
        lava.embed(path, tmp_path / "b.mkv", **marks)
