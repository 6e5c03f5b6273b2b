"""Checks with records, end to end. The marks are the plain ones, and the comparison is the real one."""

import itertools
import shutil
import stat
from dataclasses import replace
from datetime import datetime
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from lava_jax import Key, LavaError, LavaWarning, PublicKey, Report, detect, embed, record
from lava_jax.forgery.edits import Scene, forge
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import babble, synthetic_clip
from lava_jax.media import Clip, read_clip, write_clip
from lava_jax.report import wording
from lava_jax.sync.warp import applied
from tests.pipeline.conftest import Corner, Tone
from tests.pipeline.made import copied, make, picture, subtitles

RATE = 16_000


def speech(seed, seconds=3):
    return babble(np.random.default_rng(seed), seconds * RATE, RATE)


def voice(seed, path):
    write_clip(Clip(np.zeros((0, 2, 2, 3), np.uint8), speech(seed), 25, RATE), path)
    return path


@pytest.fixture(scope="module")
def desk(key, tmp_path_factory):
    """A publisher's video, and a sound file in two languages, with their records."""
    folder = tmp_path_factory.mktemp("desk")
    records, marks = folder / "records", {"visual": Corner(), "audio": Tone()}
    languages = (copied(voice(seed, folder / f"{seed}.flac"), "audio") for seed in (1, 2))
    embed(make(folder / "a.mka", *languages), folder / "two.mka", key=key, records=records, **marks)
    write_clip(synthetic_clip(0, seconds=3, height=90, width=160, fps=20), folder / "a.mkv")
    stamp = embed(folder / "a.mkv", folder / "marked.mkv", key=key, records=records, **marks)
    (own,) = records.glob(f"{stamp.file_id:08x}-*.lava")

    def check(received, *, secret=False, records=records):
        if isinstance(received, Clip):
            write_clip(received, folder / "received.mkv")
            received = folder / "received.mkv"
        keys = {"key": key, **marks} if secret else {"signer": PublicKey.of(key)}
        return detect(received, records=records, **keys)

    return SimpleNamespace(
        folder=folder, clip=read_clip(folder / "marked.mkv"), own=own, check=check, marks=marks
    )


def test_anyone_can_confirm_a_trimmed_copy(desk, key, tmp_path):
    report = desk.check(replace(desk.clip, frames=desk.clip.frames[10:], sound=desk.clip.sound[RATE // 2 :]))
    assert (report.verdict, report.signer) == ("authentic", PublicKey.of(key).name)
    assert (report.record.file, report.file_id) == (str(desk.own), desk.own.name[:8])
    assert report.visual.layers == report.audio.layers == ("record",)
    assert report.record.trimmed == pytest.approx((0.5, 0), abs=0.06)
    assert report.marked_times == pytest.approx(report.times + 0.5, abs=0.06)
    assert f"Signed by: {report.signer}" in wording.summary(report)
    report.save(tmp_path / "report.json")
    loaded = Report.load(tmp_path / "report.json")
    assert (loaded.record, loaded.visual, loaded.signer) == (report.record, report.visual, report.signer)


def test_a_fake_cannot_hide_under_the_marks(desk):
    frames, sound = desk.clip.frames.copy(), desk.clip.sound.copy()
    frames[10:24, 30:60, 65:95] = frames[10:24, 30:60, 65:95][:, ::-1]
    sound[2 * RATE : 5 * RATE // 2] += speech(7)[RATE : 3 * RATE // 2]
    forged = replace(desk.clip, frames=frames, sound=sound)
    assert desk.check(forged, secret=True, records="").verdict == "authentic"
    report = desk.check(forged, secret=True)
    assert report.visual.layers == report.audio.layers == ("record",)
    sure = [segment for segment in report.segments if segment.probability > 0.9]
    assert [segment.kind for segment in sure] == ["visual", "audio"]
    spans = [time for segment in sure for time in (segment.start, segment.end)]
    assert spans == pytest.approx([0.5, 1.2, 2, 2.5], abs=0.21)


@pytest.mark.parametrize("attack", ["hide_picture", "hide_sound"])
def test_a_fake_cannot_hide_under_noise(desk, key, attack):
    forged = forge(attack, Scene(desk.clip, desk.clip, Marker(key))).clip
    assert desk.check(forged).verdict in ("partial", "tampered")


def test_a_record_that_could_miss_a_face_confirms_nothing(desk):
    noise = np.random.default_rng(0).normal(0, 1, (60, 45, 80, 1)).repeat(2, 1).repeat(2, 2)
    noisy = (np.uint8((desk.clip.frames + level * noise).clip(0, 255)) for level in (7, 11, 14))
    reports = [desk.check(replace(desk.clip, frames=frames)) for frames in noisy]
    blunt = [report for report in reports if (report.visual.reach or 0) > 0.15]
    assert reports[0].verdict == "authentic"
    assert {(report.verdict, "so degraded" in report.notes[0]) for report in blunt} == {("partial", True)}


def test_a_record_stands_in_for_lost_marks(desk, key):
    worn = replace(desk.clip, frames=np.uint8(0.9 * desk.clip.frames + 9), sound=desk.clip.sound / 5)
    assert desk.check(worn, secret=True, records="").verdict == "unverifiable"
    report = desk.check(worn, secret=True)
    assert (report.verdict, report.visual.layers) == ("authentic", ("record",))


def test_a_stranger_is_unverifiable(desk):
    report = desk.check(synthetic_clip(5, seconds=3, height=90, width=160, fps=20))
    assert (report.verdict, report.record, len(report.times)) == ("unverifiable", None, 60)
    assert "Nothing was found" in wording.headline(report) and "only the secret key" in report.notes[0]


@pytest.mark.parametrize("secret", [False, True])
def test_a_new_soundtrack_is_tampered_and_silence_partial(desk, secret):
    report = desk.check(
        replace(desk.clip, frames=desk.clip.frames[20:], sound=speech(9, 2) / 10), secret=secret
    )
    assert (report.verdict, report.audio.layers, report.record.missing) == ("tampered", ("record",), ())
    assert [(each.start, each.end, each.kind) for each in report.segments] == [(0, 2, "audio")]
    assert "All of its sound was changed" in wording.headline(report)
    report = desk.check(replace(desk.clip, sound=0 * desk.clip.sound), secret=secret)
    assert (report.verdict, report.audio.status) == ("partial", "lost")


def test_another_records_sound_does_not_get_the_picture_blamed(desk):
    borrowed = read_clip(desk.folder / "two.mka").sound[: 2 * RATE]
    report = desk.check(replace(desk.clip, sound=borrowed))
    assert report.record.file == str(desk.own) and {each.kind for each in report.segments} == {"audio"}


def test_a_record_tells_a_mirror_image_and_another_speed(desk):
    report = desk.check(replace(desk.clip, frames=desk.clip.frames[:, :, ::-1].copy(), fps=15))
    assert (report.verdict, report.visual.mirrored) == ("repackaged", True)
    assert report.off_speed == pytest.approx(0.75, abs=0.03)
    assert report.warps.shape == (60, 3, 3)
    assert applied(report.warps[30], np.array([[0.2, 0.3]]))[0] == pytest.approx([0.8, 0.3], abs=0.02)


def test_no_frame_is_surer_than_its_check_allows(desk):
    ways = {"secret": True, "records": ""}, {"secret": True}
    by_marks, by_record = (desk.check(desk.folder / "marked.mkv", **way).probability for way in ways)
    assert by_marks == pytest.approx(0.003, abs=1e-4)
    assert 1e-4 < by_record.min() < by_marks.min() / 4


def test_sound_that_stops_before_its_picture_is_missed(desk):
    clip = replace(desk.clip, frames=desk.clip.frames[10:], sound=desk.clip.sound[RATE // 2 : -3 * RATE // 4])
    report = desk.check(clip)
    assert (report.verdict, report.notes[0]) == (
        "partial",
        "From 0:01.80 to 0:02.50 the original's sound is missing.",
    )


def test_every_track_is_covered_or_named(desk, tmp_path):
    assert desk.check(desk.folder / "two.mka").verdict == "authentic"
    second = make(tmp_path / "a.mkv", copied(desk.folder / "two.mka", "audio", number=1), subtitles)
    report = desk.check(second)
    assert (report.verdict, report.record.missing) == ("partial", ("sound track 1",))
    assert all(words in " ".join(report.notes) for words in ("sound track 1 is not in", "subtitles"))
    report = desk.check(make(tmp_path / "a.mka", copied(desk.folder / "marked.mkv", "audio")))
    assert (report.verdict, report.record.missing) == ("partial", ("picture",))


@pytest.mark.parametrize(("secret", "verdict"), [(True, "partial"), (False, "unverifiable")])
def test_a_changed_record_never_earns_authentic(desk, tmp_path, secret, verdict):
    raw = desk.own.read_bytes()
    (tmp_path / "mine.lava").write_bytes(raw[:-1] + bytes([raw[-1] ^ 1]))
    with pytest.warns(LavaWarning, match=r"mine\.lava was changed"):
        assert desk.check(desk.folder / "marked.mkv", secret=secret, records=tmp_path).verdict == verdict
    with pytest.raises(LavaError, match=r"mine\.lava was changed"):
        desk.check(desk.folder / "marked.mkv", secret=secret, records=tmp_path / "mine.lava")


def test_marks_without_their_record_confirm_nothing(desk, tmp_path):
    shutil.copy(next(path for path in desk.own.parent.iterdir() if path != desk.own), tmp_path)
    for records in tmp_path, None:
        report = desk.check(desk.folder / "marked.mkv", secret=True, records=records)
        assert (report.verdict, report.record, report.visual.layers) == ("partial", None, ("mark",))
        assert "record was not found" in wording.headline(report)
        assert "`lava record MARKED" in report.notes[0]


def test_a_record_is_kept_privately_and_found_by_default(desk, key, tmp_path, data_home, monkeypatch):
    marks = {"visual": Corner(), "audio": Tone()}
    marked = embed(desk.folder / "a.mkv", tmp_path / "b.mkv", key=key, **marks)
    assert marked.record.is_relative_to(data_home)
    assert stat.S_IMODE(marked.record.parent.stat().st_mode) == 0o700
    report = detect(tmp_path / "b.mkv", key=key, **marks)
    assert (report.verdict, report.record.file) == ("authentic", str(marked.record))
    assert detect(tmp_path / "b.mkv", key=key, fusion="paper", **marks).record is None
    monkeypatch.setenv("LAVA_RECORDS", str(tmp_path))
    assert detect(tmp_path / "b.mkv", key=key, **marks).verdict == "partial"


def test_a_tiny_video_matches_its_own_record(key, tmp_path):
    record = embed(make(tmp_path / "a.mp4", picture()), tmp_path / "b.mp4", key=key).record
    assert detect(tmp_path / "b.mp4", signer=PublicKey.of(key), records=record).verdict == "authentic"


def test_a_file_that_cannot_take_its_name_leaves_no_record(key, tmp_path):
    class Overtaken(Corner):
        def embed(self, track, stamp, strength=1.0):
            (tmp_path / "b.mp4").write_text("mine")
            return super().embed(track, stamp, strength)

    source, records = make(tmp_path / "a.mp4", picture()), tmp_path / "records"
    with pytest.raises(LavaError, match="already exists"):
        embed(source, tmp_path / "b.mp4", key=key, visual=Overtaken(), records=records)
    assert not list(records.iterdir())


@pytest.mark.filterwarnings("error::lava_jax.errors.LavaWarning")
@pytest.mark.parametrize("order", [1, -1])
def test_each_signer_counts_and_others_records_are_passed_over(desk, key, order):
    other, own = PublicKey.of(Key(bytes(32))), PublicKey.of(key)
    report = detect(desk.folder / "two.mka", signer=[other, own][::order], records=desk.own.parent)
    assert (report.verdict, report.signer) == ("authentic", own.name)
    report = detect(desk.folder / "two.mka", signer=other, records=desk.own.parent)
    assert (report.verdict, "2 of other signers" in report.notes[0]) == ("unverifiable", True)


def test_only_the_file_as_marked_is_recorded_later(desk, key, tmp_path):
    written = record(desk.folder / "marked.mkv", key=key, records=tmp_path / "new", **desk.marks)
    assert desk.check(desk.folder / "marked.mkv", records=written).file_id == desk.own.name[:8]
    source, covered, dubbed = (
        read_clip(desk.folder / "a.mkv"),
        desk.clip.frames.copy(),
        desk.clip.sound.copy(),
    )
    covered[20:40] = 128
    dubbed[2 * RATE : 5 * RATE // 2] += speech(7)[RATE : 3 * RATE // 2]
    for clip, cause in [
        (replace(desk.clip, frames=covered), "changed after marking"),
        (replace(desk.clip, sound=dubbed), "changed after marking"),  # only the earlier record shows it
        (replace(desk.clip, sound=speech(9) / 10), "the sound could not be confirmed"),
        (replace(desk.clip, frames=source.frames), "the picture could not be confirmed"),
        (replace(desk.clip, sound=source.sound[:0]), "missing"),
        (replace(source, sound=source.sound / 10), "no mark"),
    ]:
        write_clip(clip, tmp_path / "forged.mkv")
        with pytest.raises(LavaError, match=cause):
            record(tmp_path / "forged.mkv", key=key, records=tmp_path / "new", **desk.marks)
    assert list(written.parent.iterdir()) == [written]


def test_recording_again_adds_a_record_only_for_a_new_claim(desk, key, tmp_path, monkeypatch):
    years = itertools.count(2030)
    clock = SimpleNamespace(now=lambda zone: datetime(next(years), 1, 1, tzinfo=zone))
    monkeypatch.setattr("lava_jax.records.original.datetime", clock)
    again = partial(record, desk.folder / "marked.mkv", key=key, records=tmp_path, **desk.marks)
    first = again(title="Typo", publisher="A desk")
    assert again() == first != again(title="Right")
    found = desk.check(desk.folder / "marked.mkv", records=tmp_path).record
    assert (found.title, found.publisher, found.date) == ("Right", "A desk", "2031-01-01T00:00:00Z")


def test_what_a_check_needs(desk, key):
    public, records = PublicKey.of(key), desk.own
    for given, cause in [
        ({}, "needs the key"),
        ({"signer": public, "records": ""}, "needs records"),
        ({"records": records}, "needs the key"),
        ({"records": records, "key": Key(bytes(32))}, "signed by another key"),
        ({"records": [records, ""], "key": key}, "no other --records"),
        ({"records": records, "key": key, "fusion": "paper"}, "marks alone"),
    ]:
        with pytest.raises(LavaError, match=cause):
            detect(desk.folder / "marked.mkv", **given)
