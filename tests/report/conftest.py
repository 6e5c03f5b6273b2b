import numpy as np
import pytest

from lava_jax.fusion.finding import Finding
from lava_jax.media import Clip, write_clip
from lava_jax.report.build import build_report
from lava_jax.scores.evidence import Channel, Evidence
from lava_jax.scores.facts import Facts


@pytest.fixture(scope="session")
def judge():
    """The report on an ideal finding. A track is a string of frames: . marked, x forged, ? no evidence."""

    def judge(visual, audio, /, *, fps=10, file="talk.mp4", lost=(0, 0), estimated=None, **facts):
        levels = {".": 0.001, "x": 0.999, "?": np.nan}
        tracks = np.float32([[levels[frame] for frame in track] for track in (visual, audio)])
        known, frames = ~np.isnan(tracks).all(axis=0), len(visual)
        odds = np.nan_to_num(tracks)
        finding = Finding(odds.max(axis=0), *odds, known, *lost, estimated or 0.0)
        offset = 0.0 if estimated is None else np.nan
        evidence = Evidence(*(Channel(track, track) for track in tracks), known | True, fps, offset)
        facts = {"times": np.arange(frames) / fps, "end": frames / fps, **facts}
        return build_report(file, finding, Facts(**facts), evidence)

    return judge


@pytest.fixture(scope="session")
def video(tmp_path_factory):
    """Four seconds at 10 frames a second, in which frame n has the grey level 5 n."""
    path = tmp_path_factory.mktemp("video") / "talk.mp4"
    frames = np.broadcast_to(5 * np.arange(40, dtype=np.uint8)[:, None, None, None], (40, 72, 128, 3))
    write_clip(Clip(frames.copy(), 0.3 * np.sin(np.arange(64_000, dtype=np.float32) / 5), 10, 16_000), path)
    return path


@pytest.fixture(scope="session")
def forged(judge):
    """A report on `video`: its top left quarter forged from 1 s to 2 s, and its sound from 3 s to 3.5 s."""
    maps = np.zeros((40, 8, 16), np.uint8)
    maps[10:20, :4, :8] = 255
    return judge("." * 10 + "x" * 10 + "." * 20, "." * 30 + "x" * 5 + "." * 5, maps=maps, file_id=0xBEEF)
