"""`embed` and `detect` on files of every kind, with marks so plain that only the plumbing can fail."""

import errno
import http.server
import os
import resource
import signal
import subprocess
import sys
import threading
import warnings
from dataclasses import dataclass
from fractions import Fraction

import av
import numpy as np
import pytest

from lava_jax import fusion
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.marks.interface import Reading
from lava_jax.media import SoundTrack, open_media, source
from lava_jax.media.containers import CONTAINERS
from lava_jax.media.reader import side_data
from lava_jax.pipeline.detect import detect
from lava_jax.pipeline.embed import embed
from lava_jax.pipeline.tracks import unstretched

pytestmark = pytest.mark.filterwarnings("error::lava_jax.errors.LavaWarning")
TONE = 1500


def reading(times, present, stamp):
    absent = 1.0 - np.array(present)
    return Reading(np.array(times), absent, 40 * absent - 20, bool(absent.mean() < 0.8), stamp)


class Corner:
    """A white corner at the upright top left, above a black one."""

    stamp = None

    def embed(self, track, stamp, strength=1.0):
        self.stamp = stamp
        for frame in track:
            plane = frame.plane.copy()
            upright = np.rot90(plane, frame.turns)
            height, width = upright.shape
            upright[: height // 2, : width // 4] = frame.black
            upright[: height // 4, : width // 4] = frame.white
            yield frame.with_plane(plane)

    def read(self, track):
        times, lumas = zip(*((frame.time, frame.luma(8, 8)) for frame in track), strict=True)
        return reading(times, [luma[0, 0] > 250 and luma[2, 0] < 5 for luma in lumas], self.stamp)


class Tone:
    """A tone in every channel."""

    stamp = None

    def embed(self, track, stamp, strength=1.0):
        self.stamp, done = stamp, 0
        for block in track:
            yield block + 0.2 * np.sin(2 * np.pi * TONE / track.rate * (done + np.arange(block.shape[1])))
            done += block.shape[1]

    def read(self, track, hint=None):
        sound = np.concatenate(list(track.resampled(8000)), axis=1)[0]
        steps = sound[: len(sound) // 160 * 160].reshape(-1, 160)
        present = np.abs(np.fft.rfft(steps)[:, TONE // 50]) > 4
        present[:7] = present[-7:] = present.mean() > 0.2  # codecs add priming and padding
        return reading(track.start + 0.02 * np.arange(len(steps)), present, self.stamp)


@dataclass
class Lava:
    key: object
    visual: Corner
    audio: Tone

    def embed(self, source, target, **options):
        embed(source, target, **vars(self), **options)
        return target

    def lossy_embed(self, source, target):
        """The warnings, as one text."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LavaWarning)
            self.embed(source, target)
        return " ".join(str(warning.message) for warning in caught)

    def detect(self, path, **options):
        return detect(path, **vars(self), **options)


@pytest.fixture
def lava(key):
    return Lava(key, Corner(), Tone())


def picture(codec="libx264", format="yuv420p", size=(64, 48), ticks=range(25), matrix=None, **settings):
    def add(output):
        stream = output.add_stream(codec, 25, width=size[0], height=size[1], pix_fmt=format, **settings)
        stream.set_display_matrix(matrix)
        yield stream
        y, x = np.mgrid[: size[1], : size[0]]
        for tick in ticks:
            rgb = np.stack([60 + x + tick % 50, 60 + y, 128 + 40 * np.sin(x / 3 + tick)], -1).astype(np.uint8)
            image = av.VideoFrame.from_ndarray(rgb).reformat(format="rgb8" if format == "pal8" else format)
            image.pts, image.time_base = tick, Fraction(1, 25)
            yield from stream.encode(image)
        yield from stream.encode(None)

    return add


def sound(codec="aac", rate=16000, layout="stereo", seconds=1.0, start=0.0):
    """Stereo is in opposite phase."""

    def add(output):
        stream = output.add_stream(codec, rate, layout=layout)
        yield stream
        signs = (-1) ** np.arange(av.AudioLayout(layout).nb_channels)
        wave = 0.1 * np.outer(np.sin(2 * np.pi * 200 / rate * np.arange(round(seconds * rate))), signs)
        for at in range(0, len(wave), 1024):
            frame = av.AudioFrame.from_ndarray(
                wave[at : at + 1024].astype("f4").reshape(1, -1), "flt", layout
            )
            frame.sample_rate, frame.pts, frame.time_base = rate, round(start * rate) + at, Fraction(1, rate)
            yield from stream.encode(frame)
        yield from stream.encode(None)

    return add


def subtitles(output):
    stream = output.add_mux_stream("subrip")
    yield stream
    packet = av.Packet("Grüße".encode())
    packet.stream, packet.pts, packet.dts, packet.duration = stream, 200, 200, 400
    packet.time_base = Fraction(1, 1000)
    yield packet


def cover(output):
    packets = picture("mjpeg", "yuvj420p", ticks=[0])(output)
    stream = next(packets)
    stream.disposition = av.stream.Disposition.attached_pic
    yield stream
    yield from packets


def copied(path, kind, keep=lambda time: True):
    def add(output):
        with av.open(path) as file:
            old = file.streams.get({kind: 0})[0]
            stream = output.add_stream_from_template(old, opaque=True)
            yield stream
            for packet in file.demux(old):
                if packet.size and keep(packet.pts * packet.time_base):
                    packet.stream = stream
                    yield packet

    return add


def make(path, *tracks, tags=(), chapters=(), **options):
    with av.open(path, "w", container_options=options) as output:
        streams = [track(output) for track in tracks]
        for stream in streams:
            next(stream)
        output.metadata.update(tags)
        output.set_chapters(list(chapters))
        output.start_encoding()
        output.mux(sorted((p for s in streams for p in s), key=lambda p: (p.dts or 0) * p.time_base))
    return path


def facts_of(path):
    """Read by PyAV alone."""
    found = []
    with av.open(path) as file:
        count = len(file.streams)
    for index in range(count):
        with av.open(path) as file:
            stream = file.streams[index]
            frames = list(file.decode(stream)) if stream.type in ("video", "audio") else []
            if stream.type == "video":
                first, tags = (
                    frames[0],
                    ("width", "height", "rotation", "colorspace", "color_trc", "color_primaries"),
                )
                found += [[getattr(first, tag) for tag in tags], first.format.name, first.interlaced_frame]
                found += [stream.sample_aspect_ratio or 1, [round(frame.time or 0, 3) for frame in frames]]
                found += [{k: v for k, v in side_data(first).items() if "LIGHT" in k or "DISPLAY" in k}]
            elif stream.type == "audio":
                found += [frames[0].sample_rate, frames[0].layout.nb_channels]
            found.append(stream.type)
    return found


ONE = 1 << 16
HDR10 = (
    "log-level=none:max-cll=1000,400:"
    "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1)"
)
KINDS = {
    "plain.mp4": [picture(), sound()],
    "variable_rate.mp4": [picture(ticks=[0, 1, 2, 9, 10, 20, 21, 24]), sound()],
    "late_start.mp4": [picture(ticks=range(250, 275)), sound(start=10)],
    "rotated.mov": [picture(matrix=[0, ONE, 0, -ONE, 0, 0, 0, 0, 1 << 30]), sound("pcm_s16le")],
    "mirrored.mp4": [picture(matrix=[0, ONE, 0, ONE, 0, 0, 0, 0, 1 << 30])],
    "anamorphic.mp4": [picture(sample_aspect_ratio=Fraction(4, 3))],
    "hdr10.mp4": [
        picture(
            "libx265",
            "yuv420p10le",
            colorspace=9,
            color_primaries=9,
            color_trc=16,
            options={"x265-params": HDR10},
        )
    ],
    "full_range.mp4": [picture(format="yuvj420p")],
    "interlaced.mp4": [picture(options={"flags": "+ildct+ilme"})],
    "422.mkv": [picture("ffv1", "yuv422p10le"), sound("flac", layout="5.1")],
    "odd.mp4": [picture("mpeg4", size=(65, 49))],
    "odd.webm": [picture("libvpx-vp9", size=(65, 49)), sound("libopus", 48000)],
    "cover.mp4": [picture(), sound(), cover],
    "subtitles.mkv": [picture(), sound("ac3", 32000), subtitles],
    "two_of_each.mp4": [picture(), sound(), picture(size=(32, 32)), sound(rate=8000, layout="mono")],
    "second_picture_first.mkv": [picture(ticks=range(10, 35)), picture()],
    "broadcast.ts": [picture("mpeg2video", ticks=range(50, 75)), sound("mp2", start=2)],
    "seven_one.flac": [sound("flac", layout="7.1")],
    "cover.mp3": [sound("libmp3lame"), cover],
    "float.wav": [sound("pcm_f32le", 96000)],
    "voice.m4a": [sound(rate=8000, layout="mono")],
}


@pytest.mark.parametrize("name", KINDS)
def test_a_marked_file_keeps_everything_and_is_authentic(lava, tmp_path, name):
    original = make(tmp_path / name, *KINDS[name])
    assert lava.detect(original).verdict == "unverifiable"
    marked = lava.embed(original, tmp_path / f"marked_{name}")
    assert facts_of(marked) == facts_of(original)
    assert lava.detect(marked).verdict == "authentic"


@pytest.mark.parametrize("suffix", {id(kind): suffix for suffix, kind in CONTAINERS.items()}.values())
def test_every_container_can_be_written_and_checked(lava, tmp_path, suffix):
    original = make(tmp_path / "in.mkv", picture(), sound("flac", 48000))
    lost = lava.lossy_embed(original, tmp_path / f"out{suffix}")
    assert ("does not keep the picture" in lost) == (not CONTAINERS[suffix].pictures)
    assert lava.detect(tmp_path / f"out{suffix}").verdict == "authentic"


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("flip", [False, True])
def test_upright_is_what_the_display_matrix_says(tmp_path, turns, flip):
    def turned(output):
        packets = picture("png", "rgb24", ticks=[0])(output)
        stream = next(packets)
        stream.set_display_rotation(90 * turns, hflip=flip)
        yield from (stream, *packets)

    path = make(tmp_path / "a.mov", turned)
    with av.open(path) as file:
        expected = np.rot90(next(file.decode()).to_ndarray(), turns)[:, :: -1 if flip else 1]
    track = open_media(path).pictures[0]
    assert (track.height, track.width) == expected.shape[:2]
    np.testing.assert_allclose(next(iter(track)).rgb(), expected, atol=2)


def test_chapters_tags_and_subtitles_cross_containers(lava, tmp_path):
    chapter = {"id": 1, "start": 0, "end": 600, "time_base": Fraction(1, 1000), "metadata": {"title": "One"}}
    tags = {"title": "Été", "CAMERA": "left"}
    path = make(tmp_path / "a.mkv", picture(), subtitles, tags=tags, chapters=[chapter])
    path = lava.embed(lava.embed(path, tmp_path / "b.mp4"), tmp_path / "c.mkv")
    with av.open(path) as file:
        assert tags.items() <= file.metadata.items()
        assert [chapter["metadata"]["title"] for chapter in file.chapters()] == ["One"]
        (packet,) = (packet for packet in file.demux(subtitles=0) if packet.size)
        assert (bytes(packet).decode(), packet.pts, packet.duration) == ("Grüße", 200, 400)


def test_closed_captions_stay_with_their_frames(lava, tmp_path):
    def captioned(output):
        packets = picture("mpeg2video")(output)
        stream = next(packets)
        yield stream
        for old in packets:
            head, first_slice, rest = bytes(old).partition(b"\0\0\1\1")
            caption = b"\0\0\1\xb2GA94\x03\x41\xff\xfcA" + bytes([65 + old.pts]) + b"\xff"
            new = av.Packet(head + caption + first_slice + rest)
            new.stream, new.pts, new.dts, new.time_base = stream, old.pts, old.dts, old.time_base
            yield new

    marked = lava.embed(make(tmp_path / "a.mkv", captioned), tmp_path / "b.mp4")
    captions = [side_data(frame.image)["A53_CC"] for frame in open_media(marked).pictures[0]]
    assert captions == [b"\xfcA" + bytes([65 + n]) for n in range(25)]


@pytest.mark.parametrize(
    ("name", "tracks", "suffix", "named"),
    [
        ("a.mov", [picture("png", "rgb24")], ".mp4", "colour sampling (RGB"),
        ("a.mov", [picture("png", "rgba")], ".mp4", "transparency"),
        ("a.mkv", [picture("ffv1", "yuv420p10le")], ".wmv", "10-bit depth"),
        ("a.mkv", [picture(), sound("flac", 44100)], ".webm", "sample rate (44100 Hz, now 48000 Hz)"),
        ("a.mkv", [picture(), subtitles], ".avi", "1 subtitle track"),
        ("a.mp4", [picture(), cover], ".webm", "1 cover"),
        ("a.mp4", KINDS["rotated.mov"][:1], ".ts", "rotation (-90°)"),
        ("a.mp4", KINDS["variable_rate.mp4"], ".avi", "exact frame times"),
        ("a.mka", [sound("flac"), sound("flac")], ".wav", "sound track 2"),
        ("a.flac", KINDS["seven_one.flac"], ".mp3", "channel count (8, now 2)"),
    ],
)
def test_what_cannot_be_kept_is_named(lava, tmp_path, name, tracks, suffix, named):
    assert named in lava.lossy_embed(make(tmp_path / name, *tracks), tmp_path / f"b{suffix}")


def test_a_change_of_size_and_layout_midway_is_evened_out_and_named(lava, tmp_path):
    first = make(tmp_path / "a.ts", picture(), sound())
    second = make(tmp_path / "b.ts", picture(size=(32, 32)), sound(layout="mono"))
    first.write_bytes(first.read_bytes() + second.read_bytes())
    assert lava.lossy_embed(first, tmp_path / "c.mkv").count("the change of format") == 2
    report = lava.detect(tmp_path / "c.mkv")
    assert (report.verdict, len(report.times)) == ("authentic", 50)


def test_an_unmarked_second_track_is_named_and_a_removed_track_is_noticed(lava, tmp_path):
    marked = lava.embed(make(tmp_path / "a.mp4", picture(), sound()), tmp_path / "b.mp4")
    report = lava.detect(make(tmp_path / "c.mp4", copied(marked, "video"), copied(marked, "audio"), sound()))
    assert (report.verdict, report.audio.status) == ("partial", "lost")
    assert "Sound track 2 has no readable mark of this file." in report.notes
    assert lava.detect(make(tmp_path / "d.mp4", copied(marked, "video"))).verdict == "partial"


def spliced(marked, tail):
    """The marked file, with `tail` in place of its sound from 0.6 s on."""
    head = np.concatenate(list(open_media(marked).sounds[0]), axis=1)[:1, :9600]
    frame = av.AudioFrame.from_ndarray(np.hstack([head, tail[None]]).astype("f4"), "flt", "mono")
    frame.sample_rate, frame.pts = 16000, 0

    def add(output):
        stream = output.add_stream("flac", 16000, layout="mono")
        yield from (stream, *stream.encode(frame), *stream.encode(None))

    return add


def test_a_forgery_in_the_second_sound_track_wins(lava, tmp_path):
    marked = lava.embed(make(tmp_path / "a.mkv", picture(), sound("flac")), tmp_path / "b.mkv")
    tracks = copied(marked, "video"), copied(marked, "audio"), spliced(marked, np.zeros(6400))
    report = lava.detect(make(tmp_path / "c.mkv", *tracks))
    assert report.verdict == "tampered"
    assert [(segment.kind, segment.start) for segment in report.segments] == [("audio", 0.6)]
    assert report.probability[17] > 0.9
    assert report.notes[0].startswith("Sound track 2 does not match at 0:00.60")


@pytest.mark.parametrize(("level", "verdict"), [(0.05, "tampered"), (1e-4, "authentic")])
def test_sound_added_after_the_picture_counts_if_it_is_audible(lava, tmp_path, level, verdict):
    original = make(tmp_path / "a.mkv", picture(ticks=range(15)), sound("flac", seconds=0.6))
    marked = lava.embed(original, tmp_path / "b.mkv")
    speech = spliced(marked, level * np.sin(np.arange(16000) / 10))
    report = lava.detect(make(tmp_path / "c.mkv", copied(marked, "video"), speech))
    assert report.verdict == verdict
    assert [round(segment.start, 1) for segment in report.segments] == [0.6] * (verdict == "tampered")


def test_the_streaming_stretch_correction_is_the_papers():
    samples = np.random.default_rng(0).normal(size=(1, 1000)).astype(np.float32)
    track = SoundTrack(lambda: np.array_split(samples, 7, axis=1), 8000, 1)
    for factor in (0.9, 1.05):
        got = np.concatenate(list(unstretched(track, factor)), axis=1)
        assert got.shape[1] == int(999 / factor) + 1
        np.testing.assert_allclose(got, fusion.resample(samples, factor, 1200)[:, : got.shape[1]], atol=1e-3)


def test_the_papers_fusion_takes_the_stretch_from_the_lengths(lava, tmp_path):
    marked = lava.embed(make(tmp_path / "a.mkv", picture(), sound("flac", seconds=1.02)), tmp_path / "b.mkv")
    assert lava.detect(marked, fusion="paper").audio.stretch == pytest.approx(1.02, abs=1e-4)


def long_marked(lava, tmp_path, suffix):
    original = make(tmp_path / "long.mkv", picture(ticks=range(100)), sound("flac", 48000, seconds=4))
    lava.lossy_embed(original, tmp_path / f"marked{suffix}")
    return tmp_path / f"marked{suffix}"


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".avi", ".ts", ".flv", ".wav", ".flac", ".mp3", ".ogg"])
def test_a_file_that_breaks_off_is_partial(lava, tmp_path, suffix):
    marked = long_marked(lava, tmp_path, suffix)
    os.truncate(marked, int(marked.stat().st_size * 0.7) | 1)
    report = lava.detect(marked)
    assert report.verdict == "partial"
    assert "breaks off" in report.notes[0]


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm", ".ts", ".flac"])
def test_a_destroyed_stretch_is_reported_and_never_authentic(lava, tmp_path, suffix):
    marked = long_marked(lava, tmp_path, suffix)
    data = bytearray(marked.read_bytes())
    start, length = len(data) // 2, len(data) // 20
    data[start : start + length] = bytes(length)
    marked.write_bytes(data)
    report = lava.detect(marked)
    assert report.verdict == "partial"
    assert any("is missing or damaged from" in note for note in report.notes)


@pytest.mark.parametrize("name", ["plain.mp4", "subtitles.mkv", "broadcast.ts", "cover.mp3"])
def test_scrambled_files_end_in_a_result_or_a_clear_error(lava, tmp_path, name):
    data = np.frombuffer(make(tmp_path / name, *KINDS[name]).read_bytes(), np.uint8)
    rng, outcomes = np.random.default_rng(0), 0
    for attempt in range(int(os.environ.get("LAVA_FUZZ", "4"))):
        scrambled = np.where(rng.random(len(data)) < 0.003, rng.integers(0, 256, len(data)), data)
        (tmp_path / name).write_bytes(scrambled.astype(np.uint8).tobytes())
        try:
            assert lava.detect(tmp_path / name).verdict != "authentic"
            lava.lossy_embed(tmp_path / name, tmp_path / f"{attempt}{name}")
            outcomes += 1
        except LavaError as error:
            assert "\n" not in str(error)
    assert len(list(tmp_path.iterdir())) == 1 + outcomes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "is empty"),
        (b"Dear reader,\n" * 99, "not a video"),
        (b"\0\0\0 ftypisom", "breaks off"),
    ],
)
def test_bad_input_gets_its_cause(lava, tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.mp4").write_bytes(content)
    with pytest.raises(LavaError, match=message):
        lava.detect(tmp_path / "a.mp4")
    with pytest.raises(LavaError, match=message):
        lava.embed(tmp_path / "a.mp4", tmp_path / "b.mp4")
    assert not (tmp_path / "b.mp4").exists()


def test_folders_and_pipes_are_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe.mp4")
    for path, message in [(tmp_path, "a folder"), (tmp_path / "pipe.mp4", "a pipe")]:
        with pytest.raises(LavaError, match=message):
            open_media(path)


def test_nothing_but_the_named_file_is_opened(tmp_path):
    requests, real = [], make(tmp_path / "real.ts", picture())

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/real.ts"
        for name in (url, f"concat:{real}|{real}", f"file:{real}"):
            with pytest.raises(LavaError, match="only local files"):
                open_media(name)
        hls = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{}\n#EXT-X-ENDLIST\n"
        for text in (hls.format(url), hls.format("real.ts"), "ffconcat version 1.0\nfile real.ts\n"):
            for name in ("list.m3u8", "list.mp4"):
                (tmp_path / name).write_text(text)
                with pytest.raises(LavaError, match="is a playlist"):
                    open_media(tmp_path / name)
        server.shutdown()
    assert requests == []


def test_a_movie_that_refers_to_another_file_is_refused(tmp_path):
    """An alias record that names the file beside it, in place of "in this file"."""
    data = make(tmp_path / "real.mov", picture()).read_bytes()
    alias = bytes(50) + b"\x08real.mov".ljust(80, b"\0") + b"\0\1\0\1" + bytes(16)
    alias += b"\0\2\0\x0a/:real.mov\xff\xff\0\0"
    at = data.index(b"dref") + 12
    linked = bytearray(
        data[:at] + (12 + len(alias)).to_bytes(4) + b"alis" + bytes(4) + alias + data[at + 12 :]
    )
    for box in (b"moov", b"trak", b"mdia", b"minf", b"dinf", b"dref"):
        size = data.rindex(box, 0, at) - 4
        linked[size : size + 4] = (int.from_bytes(data[size : size + 4]) + len(alias)).to_bytes(4)
    (tmp_path / "link.mov").write_bytes(linked)
    with av.open(tmp_path / "link.mov", options={"enable_drefs": "1"}) as followed:
        assert len(list(followed.decode())) == 25
    with pytest.raises(LavaError, match="refers to other files"):
        open_media(tmp_path / "link.mov")


@pytest.mark.parametrize("name", ["concat:a.mp4", "take %03d.mp4", "-é\n.MP4", os.fsdecode(b"\xff.mp4")])
def test_a_name_is_only_a_name(lava, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    assert lava.detect(lava.embed(make(tmp_path / "a.mp4", picture()), name)).verdict == "authentic"


def test_limits_are_enforced_before_any_work(lava, tmp_path, monkeypatch):
    day = make(tmp_path / "day.mkv", picture(ticks=[0, 25 * 3600 * 25]))
    with pytest.raises(LavaError, match="more than 24 hours"):
        lava.detect(day)
    monkeypatch.setattr(source, "MAX_PIXELS", 2000)
    with pytest.raises(LavaError, match="64×48; the limit"):
        open_media(day)


def test_the_input_is_never_the_output(lava, tmp_path):
    original = make(tmp_path / "a.mp4", picture())
    before = original.read_bytes()
    (tmp_path / "soft.mp4").symlink_to(original)
    (tmp_path / "hard.mp4").hardlink_to(original)
    for name in ("a.mp4", "soft.mp4", "hard.mp4"):
        with pytest.raises(LavaError, match="the input itself"):
            lava.embed(original, tmp_path / name, force=True)
    assert original.read_bytes() == before


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("old.mp4", "already exists"),
        ("b.txt", "suffix must be"),
        ("no/b.mp4", "No such file"),
        ("b.wav", "only sound"),
    ],
)
def test_a_bad_output_gets_its_cause(lava, tmp_path, target, message):
    (tmp_path / "old.mp4").write_text("old")
    with pytest.raises(LavaError, match=message):
        lava.embed(make(tmp_path / "a.mp4", picture()), tmp_path / target)
    assert sorted(os.listdir(tmp_path)) == ["a.mp4", "old.mp4"]


@pytest.fixture
def old(tmp_path):
    """An existing output, which the test must leave alone, with no draft beside it."""
    make(tmp_path / "a.mp4", picture(), sound())
    (tmp_path / "old.mp4").write_text("old")
    threads = threading.active_count()
    yield tmp_path / "old.mp4"
    assert (tmp_path / "old.mp4").read_text() == "old"
    assert sorted(os.listdir(tmp_path)) == ["a.mp4", "old.mp4"]
    assert threading.active_count() <= threads


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_leaves_nothing_behind(lava, old, monkeypatch):
    def interrupted(track, stamp, strength):
        for frame in track:
            if frame.time == 0.4:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            yield frame

    monkeypatch.setattr(lava.visual, "embed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        lava.embed(old.with_name("a.mp4"), old, force=True)


def test_a_full_disk_leaves_nothing_behind(lava, old):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(LavaError, match=os.strerror(errno.EFBIG)):
            lava.embed(old.with_name("a.mp4"), old, force=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_kill_leaves_the_old_output_alone(tmp_path):
    script = """
import os, sys, lava_jax
class Killed:
    read = None
    def embed(self, track, stamp, strength):
        for frame in track:
            yield frame if frame.time < 0.5 else os.kill(os.getpid(), 9)
lava_jax.embed(*sys.argv[1:], key=lava_jax.Key.generate(), visual=Killed(), audio=Killed(), force=True)
"""
    (tmp_path / "old.mp4").write_text("old")
    done = subprocess.run(
        [sys.executable, "-c", script, make(tmp_path / "a.mp4", picture()), tmp_path / "old.mp4"]
    )
    assert done.returncode == -signal.SIGKILL
    assert (tmp_path / "old.mp4").read_text() == "old"
