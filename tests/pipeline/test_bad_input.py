"""Broken, hostile and oversized input."""

import http.server
import os
import threading

import av
import numpy as np
import pytest

from lava_jax.errors import LavaError
from lava_jax.media import open_media, source
from tests.pipeline.made import KINDS, make, picture, sound

pytestmark = pytest.mark.filterwarnings("error::lava_jax.errors.LavaWarning")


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
