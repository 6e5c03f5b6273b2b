"""The commands end to end, with the built-in marks."""

import contextlib
import io
import json
import os
import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from lava_jax import Key, Report
from lava_jax.cli import main
from lava_jax.forgery.synth import synthetic_clip


@pytest.fixture(scope="module")
def demo(tmp_path_factory, key):
    folder = tmp_path_factory.mktemp("demo")
    key.save(folder / "demo.key")
    with contextlib.redirect_stdout(io.StringIO()) as printed, pytest.MonkeyPatch.context() as patch:
        patch.setattr("lava_jax.pipeline.demo.synthetic_clip", partial(synthetic_clip, height=144, width=192))
        patch.setattr("secrets.randbits", lambda bits: 0xBEEF)  # the file id
        assert main(["demo", "--out", str(folder)]) == 0
    (folder / "printed.txt").write_text(printed.getvalue())
    return folder


def test_the_demo_finds_what_it_forged(demo):
    rows = (
        (demo / "printed.txt").read_text().partition("Found by the record\n")[2].split("\n\n")[0].splitlines()
    )
    assert len(rows) == 2

    def told(cell):
        """The kinds and the span. A change may be listed in several places."""
        places = [place.split() for place in cell.split("; ")]
        times = [float(place[i][2:]) for place in places for i in (0, 2)]
        return {tuple(place[3:]) for place in places}, [min(times), max(times)]

    for (kinds, span), by_marks, by_record in (map(told, re.split(" {4,}", row)) for row in rows):
        assert by_marks == (kinds, pytest.approx(span, abs=0.2))
        assert by_record == (kinds, pytest.approx(span, abs=0.2))
    assert Report.load(demo / "forged.json").verdict == "tampered"
    assert (demo / "forged.html").read_text().count("data:video/mp4") == 2


def test_the_demo_replaces_only_its_own_files(lava, demo):
    assert lava("demo", demo / "marked.mp4", "--out", demo).refused("replace its input")
    Path("marked.mp4").write_text("mine")
    assert lava("demo", demo / "marked.mp4", "--out", ".").refused("not from an earlier demo")
    assert os.listdir() == ["marked.mp4"]


def test_a_bad_file_stops_no_other_and_stems_stay_apart(lava, demo, monkeypatch):
    monkeypatch.setenv("LAVA_KEY", str(demo / "demo.key"))
    Path("empty.mp4").touch()
    shutil.copy(demo / "original.mp4", "forged.mp4")
    result = lava("detect", "empty.mp4", demo / "forged.mp4", "--json", "forged.mp4", "--out", "o", "--maps")
    assert (result.status, result.err.count("\n"), "empty.mp4" in result.err) == (2, 1, True)
    reports = list(map(json.loads, result.out.splitlines()))
    assert [report["verdict"] for report in reports] == ["tampered", "unverifiable"]
    assert sorted(os.listdir("o")) == ["forged-2.json", "forged.json", "forged.maps.npz"]
    maps = np.load("o/forged.maps.npz")["maps"]
    assert (maps.dtype, maps.ndim, len(maps)) == (np.uint8, 3, len(reports[0]["times"]))


def test_embed_then_detect(lava, demo, key):
    key.save("my.key")
    Path(name := "\x1b[2J.mp4").write_text("mine")
    assert lava("embed", demo / "original.mp4", name, "--key", "my.key").refused("--force")
    marking = lava("embed", demo / "original.mp4", name, "--key", "my.key", "--force", "--strength", 1.2)
    checking = lava("detect", name, "--key", "my.key")
    assert (marking.status, checking.status) == (0, 0)
    assert checking.out.startswith(r"\x1b[2J.mp4: authentic.")
    record = re.search(r"Its record is (.*)\.\n", marking.out)[1]
    assert f"File id: {re.search('file id ([0-9a-f]{8})', marking.out)[1]}" in checking.out
    assert f"Record: {record}" in checking.out
    assert "\x1b" not in marking.out


@pytest.mark.parametrize("order", [1, -1])
def test_each_key_is_tried(lava, demo, order):
    Key(bytes(32)).save("other.key")
    keys = [f"--key={path}" for path in ["other.key", demo / "demo.key"][::order]]
    assert lava("detect", demo / "marked.mp4", *keys, "--records", "").status == 0
    assert lava("embed", demo / "original.mp4", "a.mp4", *keys).refused("--key is given twice")


def test_only_an_earlier_reports_files_are_replaced(lava, demo):
    forms = ["--html", "--maps", "--figure", "--vtt", "--csv"]
    command = "detect", demo / "forged.mp4", "--key", demo / "demo.key", "--records", "", *forms
    assert lava(*command).status == 1
    written = sorted(Path().iterdir())
    assert len(written) == 6
    for path in written:
        ours = path.read_bytes()
        path.write_text('{"format": 1, "title": "mine"}')
        assert lava(*command).refused(f"{path} is not from lava")
        assert "mine" in path.read_text()
        path.write_bytes(ours)
    assert lava(*command).status == 1


def test_a_publisher_records_and_a_stranger_checks(lava, demo, monkeypatch):
    key = demo / "demo.key"
    name = lava("pubkey", key, "my.pub").out.split()[-1].rstrip(".")
    assert lava("pubkey", key, "my.pub").refused("already exists")
    assert lava("record", demo / "marked.mp4", "--key", key, "--records", "").refused("needs a folder")
    monkeypatch.setenv("LAVA_RECORDS", "records")
    recording = lava("record", demo / "forged.mp4", demo / "marked.mp4", "--key", key)
    assert (recording.status, "forged.mp4 was changed" in recording.err) == (2, True)
    assert [name[:8] for name in os.listdir("records")] == [name[:8] for name in os.listdir(demo / "records")]
    assert lava("detect", demo / "marked.mp4").refused("--signer")
    assert lava("detect", demo / "marked.mp4", "--signer", key).refused("secret key")
    monkeypatch.setenv("LAVA_KEY", "another publisher's")
    checking = lava("detect", demo / "marked.mp4", "--signer", "my.pub")
    assert (checking.status, f"Signed by: {name}" in checking.out) == (0, True)
