import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lava_jax import Report, fusion

FRAMES = np.arange(150)
NOISE = np.random.default_rng(0).uniform(0, 0.06, (2, len(FRAMES))).round(4)
LOW, HIGH, EMPTY = NOISE[0], 1 - NOISE[1], np.full(len(FRAMES), np.nan)


def burst(start, end):
    return np.where((start <= FRAMES) & (end > FRAMES), HIGH, NOISE[1])


@pytest.fixture
def fuse(lava):
    def fuse(visual, audio, *options):
        rows = [
            f"{frame},{v},{a}".replace("nan", "") for frame, v, a in zip(FRAMES, visual, audio, strict=True)
        ]
        Path("s.csv").write_text("\n".join(["frame,visual,audio", *rows]))
        result = lava("fuse", "s.csv", "--fps", 25, "--json", *options)
        return result.status, json.loads(result.out)

    return fuse


@pytest.mark.parametrize(
    ("visual", "audio", "expected"),
    [
        (LOW, NOISE[1], "0 authentic ok ok"),
        (LOW, burst(50, 70), "1 tampered ok ok"),
        (LOW, EMPTY, "0 authentic ok absent"),
        (HIGH, LOW, "3 partial lost ok"),
        (LOW, HIGH, "3 partial ok lost"),
        (HIGH, HIGH, "3 unverifiable lost lost"),
        (EMPTY, HIGH, "3 unverifiable absent lost"),
    ],
)
def test_verdicts_and_statuses(fuse, visual, audio, expected):
    status, report = fuse(visual, audio)
    assert (
        f"{status} {report['verdict']} {report['visual']['status']} {report['audio']['status']}" == expected
    )


def test_the_papers_settings_are_exact(fuse):
    options = ["--tau", "0,3", "--window", 5, "--temperature", 0.4, "--offset", -0.2]
    status, report = fuse(burst(50, 70), burst(45, 65), "--fusion", "paper", *options)
    aligned = np.concatenate([EMPTY[:5], burst(45, 65)[:-5]])
    expected = fusion.fuse(fusion.Params(0.3, 5.0, 0.4), burst(50, 70), aligned).probability
    assert_allclose(report["probability"], expected, atol=1e-6)
    assert [(s["start"], s["end"], s["kind"]) for s in report["segments"]] == [(2.0, 2.8, "both")]
    assert (status, report["audio"]["offset"]) == (1, -0.2)
    assert fuse(burst(50, 70), burst(45, 65), *options) == (status, report)


def test_the_offset_is_estimated(fuse):
    _, report = fuse(burst(50, 70), burst(60, 80))
    assert report["audio"]["offset"] == pytest.approx(0.4, abs=0.04)
    assert [segment["kind"] for segment in report["segments"]] == ["both"]


def spans(report):
    return [(segment["start"], segment["end"], segment["kind"]) for segment in report["segments"]]


def test_an_edit_of_the_sound_is_listed_where_it_plays_unless_a_second_edit_confirms_the_offset(fuse):
    assert spans(fuse(burst(25, 45), burst(75, 95))[1]) == [(1, 1.8, "both"), (3, 3.8, "audio")]
    assert spans(fuse(burst(25, 45), burst(75, 95), "--offset", 2)[1]) == [(1, 1.8, "both")]
    twice = np.maximum(burst(10, 25), burst(70, 95))
    assert spans(fuse(twice, np.roll(twice, 30))[1]) == [(0.4, 1, "both"), (2.8, 3.8, "both")]


@pytest.mark.parametrize("stride", [2, 5, 32])
def test_sampled_scores_are_judged_and_confirm_nothing(lava, stride):
    def report(visual, audio):
        frames = np.arange(32 * stride)
        sampled = np.where(frames % stride, np.nan, visual[frames // stride])
        np.savez("s.npz", visual=sampled, audio=sampled if audio is None else np.resize(audio, len(frames)))
        return json.loads(lava("fuse", "s.npz", "--fps", 25, "--json").out)

    for audio, kind in (None, "both"), (LOW, "visual"):
        ((*seconds, found),) = spans(report(burst(10, 22), audio))
        assert found == kind
        assert_allclose(np.multiply(seconds, 25), [9.5 * stride, 21.5 * stride], atol=1 + stride / 2)
        assert report(LOW, audio)["verdict"] == "partial"


def test_a_missing_column_or_a_long_gap_confirms_nothing(lava):
    low = np.tile(LOW, 2)
    for columns in {"sound": low}, {"audio": np.r_[LOW, EMPTY[:100], LOW[:50]]}:
        pd.DataFrame({"visual": low, **columns}).to_csv("s.csv")
        assert json.loads(lava("fuse", "s.csv", "--fps", 25, "--json").out)["verdict"] == "partial"


def test_scores_that_may_be_those_of_presence_accuse_nothing(fuse):
    turned = 1 - burst(50, 70)
    _, report = fuse(turned, turned)
    assert (report["verdict"], spans(report)) == ("unverifiable", [])
    assert np.ptp(report["probability"][30:120]) < 0.1 and max(report["probability"]) < 0.5
    assert "--present" in report["notes"][0]
    assert spans(fuse(burst(50, 70), turned)[1]) == [(2, 2.8, "visual")]
    assert spans(fuse(turned, turned, "--present")[1]) == [(2, 2.8, "both")]
    assert spans(fuse(LOW, burst(0, 100), "--present", "none")[1]) == [(0, 4, "audio")]
    assert spans(fuse(LOW, burst(25, 125))[1]) == [(1, 5, "audio")]


def test_clips_whose_mark_fails_do_not_hide_the_edits_of_the_others(lava):
    failing = np.where(FRAMES % 10, HIGH, 0.4)
    clips = {"a": failing, "b": failing, "c": failing, "d": burst(50, 70), "e": LOW}
    pd.concat(pd.DataFrame({"clip": n, "visual": x, "audio": LOW}) for n, x in clips.items()).to_csv("s.csv")
    reports = map(json.loads, lava("fuse", "s.csv", "--fps", 25, "--json").out.splitlines())
    assert [report["verdict"] for report in reports] == ["partial"] * 3 + ["tampered", "partial"]


def test_a_folder_shows_which_way_its_scores_point_and_outlasts_a_bad_table(lava):
    os.mkdir("many")
    Path("many/a.csv").write_text("visual,audio\nhigh,low")
    np.savez("many/b.npz", visual=LOW, audio=burst(0, 100))
    np.savez("many/c.npz", visual=LOW, audio=LOW)
    result = lava("fuse", "many", "--fps", 25, "--json")
    assert result.status == 2 and "a.csv: line 2" in result.err
    assert [spans(json.loads(line)) for line in result.out.splitlines()] == [[(0, 4, "audio")], []]


def test_outputs_and_refusals(fuse, lava):
    _, report = fuse(LOW, burst(50, 70), "--out", "new/folder", "--html", "--csv", "--vtt")
    assert sorted(os.listdir("new/folder")) == ["s.html", "s.json", "s.segments.csv", "s.segments.vtt"]
    assert json.loads(Report.load("new/folder/s.json").to_json()) == report
    assert "sound changed" in lava("fuse", "s.csv", "--fps", "30000/1001").out
    assert lava("fuse", "s.csv", "--fps", 25, "--fusion", "default", "--tau", 0.2).refused("paper")
    assert lava("fuse", "s.csv", "--fps", 25, "--offset", 370).refused("offset of 370 s")
    assert lava("fuse", "s.csv", "--fps", 25, "--out", "s.csv").refused("not a folder")
    os.rename("s.csv", "s.json")
    assert lava("fuse", "s.json", "--fps", 25, "--out", ".").status == 2
    assert Path("s.json").read_text().startswith("frame")


@pytest.mark.parametrize("method", ["default", "paper"])
def test_each_clip_of_a_table_is_judged_as_if_alone(fuse, lava, method):
    alone = fuse(burst(50, 70), burst(50, 70), "--fusion", method)[1]
    tables = [
        pd.DataFrame({"clip": name, "time": FRAMES / 25, "visual": scores, "audio": scores})
        for name, scores in [("../a", burst(50, 70)), ("../A", LOW)]
    ]
    pd.concat(tables).sample(frac=1, random_state=0).to_csv("many.csv")
    result = lava("fuse", "many.csv", "--json", "--out", "out", "--fusion", method)
    reports = {report["file"]: report for report in map(json.loads, result.out.splitlines())}
    assert result.status == 1 and reports["many.csv#../A"]["verdict"] == "authentic"
    assert_allclose(reports["many.csv#../a"]["probability"], alone["probability"], atol=1e-4)
    assert sorted(name.lower() for name in os.listdir("out")) == ["_a.2.json", "_a.json"]


def test_segments_keep_their_time_across_gaps(lava):
    table = pd.DataFrame({"frame": FRAMES, "visual": burst(100, 120), "audio": burst(100, 120)})
    table.drop([*range(10), *range(30, 60)]).to_csv("s.csv")
    (segment,) = json.loads(lava("fuse", "s.csv", "--fps", 25, "--json").out)["segments"]
    assert (segment["start"], segment["end"]) == (4.0, 4.8)
    assert lava("fuse", "s.csv").refused("--fps")
    table.assign(clip="only").to_csv("s.csv")
    assert json.loads(lava("fuse", "s.csv", "--fps", 25, "--json").out)["file"] == "s.csv"


def test_messages_say_what_to_pass(lava):
    np.savez("s.npz", visual=LOW, audio=np.repeat(8 - 16 * burst(50, 70), 4))
    command = ["fuse", "s.npz", "--fps", 25, "--json"]
    assert lava(*command).refused("--logits audio")
    assert lava(*command, "--logits", "audio").refused("--audio-rate")
    command += ["--logits", "audio", "--audio-rate", 100]
    assert "--present audio" in lava(*command).err
    result = lava(*command, "--present", "audio")
    assert [(s["start"], s["end"]) for s in json.loads(result.out)["segments"]] == [
        (2.0, 2.8)
    ] and not result.err
