import csv
import json
from dataclasses import replace

import av
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lava_jax import LavaError, Report
from lava_jax.report import exports, wording
from lava_jax.report.figure import spatiotemporal, write_figure
from lava_jax.report.model import Manifest


def test_a_report_loads_back(judge, tmp_path):
    report = judge(
        ".x?.", "..?x", file="é\udcff.mp4", cuts=(0.0,), offset=0.1, original=(1.0, 1.4), file_id=7
    )
    report = replace(report, c2pa=Manifest("valid", "A newsroom", "00000007"))
    report.save(tmp_path / "r.json")
    loaded = Report.load(tmp_path / "r.json")
    for name, value in vars(report).items():
        np.testing.assert_equal(getattr(loaded, name), value, name)


def test_json_is_one_strict_line(judge):
    text = judge(".x?", "..?", file="a\nb").to_json()
    data = json.loads(text, parse_constant=pytest.fail)
    assert "\n" not in text
    assert (data["format"], data["times"], data["probability"]) == (2, [0, 0.1, 0.2], [0.001, 0.999, 0])
    assert data["segments"] == [
        {"start": 0.1, "end": 0.2, "kind": "visual", "probability": 0.999, "overlay": False, "box": None}
    ]
    assert (data["visual"], data["audio"]) == (
        {"status": "ok", "speed": None, "reach": None, "layers": [], "mirrored": False},
        {"status": "ok", "offset": None, "stretch": None, "path": None, "reach": None, "layers": []},
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3}, "upgrade"),
        ({"verdict": "fine"}, "'fine'"),
        ({"times": [0]}, "per frame"),
        ({"audio": 3}, "not a lava"),
    ],
)
def test_a_newer_or_damaged_report_is_refused(forged, tmp_path, change, message):
    (tmp_path / "r.json").write_text(json.dumps(json.loads(forged.to_json()) | change))
    with pytest.raises(LavaError, match=message):
        Report.load(tmp_path / "r.json")


def test_format_1_opens_with_its_own_verdict(tmp_path):
    logo = {"start": 0, "end": 0.2, "kind": "visual", "probability": 1, "overlay": True}
    tracks = {"visual": {"status": "ok"}, "audio": {"status": "absent"}}
    old = {"format": 1, "file": "a", "verdict": "tampered", "times": [0, 0.1], "probability": [1, 1]}
    (tmp_path / "r.json").write_text(json.dumps(old | tracks | {"segments": [logo]}))
    report = Report.load(tmp_path / "r.json")
    assert (report.verdict, report.segments[0].overlay, report.visual.mirrored) == ("tampered", True, False)


def test_ffmpeg_reads_the_cues(forged, tmp_path):
    exports.write_vtt(forged, tmp_path / "r.vtt")
    with av.open(tmp_path / "r.vtt") as file:
        cues = [(p.pts, p.duration, bytes(p).split(b":")[0]) for p in file.demux() if p.size]
    assert cues == [(1000, 1000, b"visual"), (3000, 500, b"audio")]


@pytest.mark.parametrize("name", ["=1+1", " @SUM(A1)", "-2", "\t=1", "a;=1;b", 'a,"+1', "a\n=1"])
def test_no_cell_is_a_formula(forged, tmp_path, name):
    exports.write_csv(replace(forged, file=name), tmp_path / "r.csv")
    lines = (tmp_path / "r.csv").read_text("utf-8-sig").splitlines()
    assert [row[:3] for row in csv.reader(lines[1:])] == [["1.0", "2.0", "visual"], ["3.0", "3.5", "audio"]]
    cells = [cell for mark in ",;\t" for row in csv.reader(lines, delimiter=mark) for cell in row]
    assert not any(cell.lstrip(' "').startswith(tuple("=+-@")) for cell in cells)


def test_the_figure_shows_forged_frames_under_their_maps(forged, video, tmp_path):
    *frames, traces = spatiotemporal(forged, media=video, truth=[(1, 2)]).axes
    [shown] = [axes for axes in frames if axes.get_title() == "1.50 s, p = 1.00"]
    assert np.mean(shown.images[0].get_array()) == pytest.approx(75, abs=2)
    assert_array_equal(shown.images[1].get_array(), forged.maps[15])
    assert shown.collections[0].get_paths()[0].vertices.max(axis=0) == pytest.approx([64, 36])
    assert traces.get_legend_handles_labels()[1] == ["picture", "sound", "fused", "truth", "found"]
    write_figure(replace(forged, file=r"$\bad$.mp4"), tmp_path / "r.png")
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


def test_a_path_is_reported_only_if_it_varies_and_survives_saving(judge, tmp_path):
    assert judge("....", "....", offset=0.3, path=np.full(4, 0.3)).audio.path is None
    report = judge("....", "....", offset=0.0, path=np.array([-0.1, 0.1, np.nan, 0.5]))
    report.save(tmp_path / "r.json")
    assert Report.load(tmp_path / "r.json").audio.path == (-0.1, 0.1, None, 0.5)
    assert "between 0.10 s early and 0.50 s late" in wording.summary(report)
