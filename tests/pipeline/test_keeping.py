"""What a marked file keeps of its source."""

from fractions import Fraction

import av
import numpy as np
import pytest

from lava_jax.media import open_media
from lava_jax.media.containers import CONTAINERS
from lava_jax.media.reader import side_data
from tests.pipeline.made import KINDS, cover, make, picture, sound, subtitles

pytestmark = pytest.mark.filterwarnings("error::lava_jax.errors.LavaWarning")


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
