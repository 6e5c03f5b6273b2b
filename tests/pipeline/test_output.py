"""An output appears whole or not at all."""

import errno
import os
import resource
import signal
import subprocess
import sys
import threading

import pytest

from lava_jax.errors import LavaError
from tests.pipeline.made import make, picture, sound

pytestmark = pytest.mark.filterwarnings("error::lava_jax.errors.LavaWarning")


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
