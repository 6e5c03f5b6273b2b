import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
import tensorflow_datasets as tfds

import lava_jax as lava
from lava_jax.cli import main
from lava_jax.data import LabelledSet
from lava_jax.data.batch import padded_length
from lava_jax.data.extract import extract
from lava_jax.data.fingerprint import fingerprint
from lava_jax.data.measure import pixel_counts
from lava_jax.data.passive import BASELINES, passive_scores
from lava_jax.data.settings import Extraction
from lava_jax.data.store import Store
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.evaluation.clips import batches
from lava_jax.forgery.edits import Scene, forge
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.media import write_clip
from tests.bucket import bucket  # noqa: F401
from tests.compiler import PRELUDE

DATA = Path(__file__).parents[1] / "data"

# Fragile marks without timing, which round values to a grid and log each call.
MARKS = """
import signal
import numpy as np
from lava_jax.marks.interface import Reading

def log(event):
    with open(LOG, "a+") as file:
        file.seek(0)
        if (events := file.read()).startswith("die") and events.count("see") == 3:
            signal.raise_signal(signal.SIGKILL)
        file.write(event + " ")

class Picture:
    def embed(self, track, stamp, strength):
        log("mark")
        return (frame.with_rgb(np.repeat(frame.rgb()[..., 1:2] // 16 * 16 + 8, 3, -1)) for frame in track)

    def read(self, track):
        log("see")
        frames = list(track)
        maps = np.stack([abs(frame.rgb() % 16 - 8.0).max(-1) > 2 for frame in frames])
        return Reading(np.array([f.time for f in frames]), maps.mean((1, 2)), maps=maps * np.uint8(255))

class Sound:
    def embed(self, track, stamp, strength):
        return ((np.floor(block * 512) + 0.5) / 512 for block in track)

    def read(self, track, hint):
        log("hear")
        sound, step = np.concatenate(list(track), 1)[0], track.rate // 100
        score = (sound * 512 % 1 != 0.5)[: len(sound) // step * step].reshape(-1, step).mean(1)
        return Reading(np.arange(len(score)) / 100, score)

picture_mark, sound_mark = (lambda key: Picture()), (lambda key: Sound())
"""
CONDITIONS = ["both/clean", "face/clean", "voice/late0.2", "none/clean"]


class Bench:
    def __init__(self, folder):
        self.folder, self.log, self.marks = folder, folder / "log", folder / "marks.py"
        self.marks.write_text(f"LOG = {str(self.log)!r}\n{MARKS}")
        spec = f"python:{self.marks}"
        self.settings = Extraction(clips=3, seconds=1.6, short_side=32, visual=spec, audio=spec, workers=1)

    def extract(self, conditions=CONDITIONS, media=None, **changes):
        self.log.write_text("")
        return extract(replace(self.settings, **changes), conditions, self.folder / "scores", media)

    def calls(self):
        return [self.log.read_text().split().count(event) for event in ("mark", "see", "hear")]


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    bench = Bench(tmp_path_factory.mktemp("first"))
    return bench.extract(), bench.calls()


def video(path, seed=0, seconds=1.0, **changes):
    path.parent.mkdir(parents=True, exist_ok=True)
    write_clip(replace(synthetic_clip(seed, seconds, 32, 48), **changes), path)


def assert_same_scores(one, other):
    for condition in CONDITIONS:
        np.testing.assert_equal(one.load(condition, "all"), other.load(condition, "all"))


def test_scores_agree_with_labels(first):
    batch = first[0].load("both/clean", "all")
    assert batch.label.shape == (3, 64) and (batch.evidence.where.sum(1) == 40).all()
    assert (batch.label.sum(1) == 10).all()
    assert np.array_equal(batch.evidence.visual.score > 0.03, batch.visual)
    assert np.array_equal(batch.evidence.audio.score > 0.5, batch.audio)
    assert "tensorflow" not in sys.modules


def test_late_sound_lags_its_labels_by_the_true_offset(first):
    batch = first[0].load("voice/late0.2", "all", "withheld")
    assert np.isnan(batch.evidence.offset).all() and batch.offset == pytest.approx(0.2)
    assert np.array_equal(batch.evidence.audio.score[:, 5:40] > 0.5, batch.audio[:, :35])


def test_shared_pictures_and_sounds_are_read_once(first):
    assert first[1] == [3, 3 * 2, 3 * 3]


def test_records_carry_what_the_tables_need(first):
    forged, honest = (first[0].records(condition)[0] for condition in ("both/clean", "none/clean"))
    assert forged.name == honest.name and list(forged.passive) == list(BASELINES)
    hits, false_hits, misses = forged.pixels["closed"]
    assert hits > forged.pixels["raw"][0] > 0 and hits > 9 * (false_hits + misses)
    assert not honest.pixels["raw"].any()
    assert 10 < honest.fidelity["psnr"] < 35 and 30 < honest.fidelity["snr"] < 60
    assert (forged.verdict, len(forged.report().segments), honest.verdict) == ("tampered", 1, "authentic")


def test_batches_and_plain_tfds_read_the_same_clips(first):
    store = first[0]
    pooled = batches(store.labelled("face/clean", "none/clean"), 2, "all")
    loaded = [store.load(condition, "all").label.sum(-1) for condition in ("face/clean", "none/clean")]
    assert sorted(n for _, clips in pooled for n in clips.batch.label.sum(-1)) == sorted(np.ravel(loaded))
    builder = tfds.builder_from_directory(next(iter(store.folders.values())))
    names = [example["name"].decode() for example in builder.as_data_source("test")]
    assert names == [record.name for record in store.records("both/clean")]
    assert builder.info.metadata["condition"] == "both/clean"


def test_a_killed_run_resumes_to_the_same_scores(bench, first):
    bench.log.write_text("die after three pictures ")
    call = f"extract({bench.settings!r}, {CONDITIONS}, {str(bench.folder / 'scores')!r})"
    script = f"from {extract.__module__} import Extraction, extract; {call}"
    assert subprocess.run([sys.executable, "-c", script], timeout=600).returncode == -signal.SIGKILL
    store = bench.extract()
    assert bench.calls()[0] == 2
    assert_same_scores(store, first[0])
    bench.extract()
    assert bench.calls() == [0, 0, 0]


def test_shards_share_the_work(bench, first):
    assert bench.extract(shards=2, shard=1) is None and bench.calls()[0] == 1
    assert_same_scores(bench.extract(shards=2, shard=0, workers=2), first[0])
    assert bench.calls()[0] == 2


def test_scores_in_a_bucket_resume(bench, first, bucket, monkeypatch):  # noqa: F811
    monkeypatch.chdir(bench.folder)
    assert bench.extract(cache=bucket, shards=2) is None
    assert_same_scores(store := bench.extract(cache=bucket), first[0])
    assert bench.calls()[0] == 1 and all(str(path).startswith(bucket) for path in store.folders.values())
    assert not list(bench.folder.glob("gs*"))


def test_without_array_record_parquet_serves(bench, first, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("array_record")] or ["array_record"]:
        monkeypatch.setitem(sys.modules, name, None)
    store = bench.extract(["both/clean"])
    assert list(next(iter(store.folders.values())).glob("*.parquet*"))
    with pytest.raises(LavaError, match="need array_record"):
        replace(first[0], _opened={}).load("both/clean")
    batch = store.load("both/clean")
    monkeypatch.undo()
    np.testing.assert_equal(batch, first[0].load("both/clean"))


def test_scores_of_format_1_0_open():
    """Release 0.1.0 stored these."""
    store = Store({"both/clean": DATA / "scores-format-1.0"}, {"test": 1}, {})
    (record,) = store.records("both/clean")
    (segment,) = record.report().segments
    assert record.verdict == "tampered"
    np.testing.assert_allclose(record.spans, [[segment.start, segment.end]], atol=0.1)


def test_the_fingerprint_covers_weights_in_a_folder(tmp_path):
    settings = Extraction(visual=f"python:{tmp_path}")
    prints = []
    for content in b"1", b"2":
        (tmp_path / "marks.npz").write_bytes(content)
        prints.append(fingerprint(settings)["weights"])
    assert prints[0] != prints[1]


def test_other_settings_marks_or_files_are_never_reused(bench, tmp_path):
    def marked(**changes):
        bench.extract(["none/clean"], tmp_path / "media", **changes)
        return bench.calls()[0]

    video(tmp_path / "media/a.mp4")
    assert [marked(), marked(workers=2), marked(strength=2.0), marked(seed=1)] == [1, 0, 1, 1]
    bench.marks.write_text(bench.marks.read_text().replace("512", "256"))
    assert marked() == 1
    video(tmp_path / "media/a.mp4", seed=1)
    assert [marked(), marked()] == [1, 0]


def test_progress_counts_each_condition_of_each_clip(bench, monkeypatch):
    counted = {}

    def progress(items, *, label, total=None, unit):
        counted[label] = len(items := list(items)), total
        return items

    monkeypatch.setattr(sys.modules[extract.__module__], "progress", progress)
    bench.extract(CONDITIONS[:2], workers=2)
    assert counted["extracting"] == (6, 6)


def test_the_fingerprint_covers_the_backend_and_jax(monkeypatch):
    before = fingerprint(Extraction())
    assert before["versions"]["jax"] == jax.__version__
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert fingerprint(Extraction()) != before


OWN = """
from lava_jax.channels import Step
from lava_jax.data import Entry
import own_helper

quiet = Step.on_sound(lambda clip, rng: clip.sound * own_helper.GAIN)

def hush(forgery, plan):
    return forgery.with_sound(plan.span, 0.5 * plan.fake_sound)

def reader(root):
    yield Entry("only", str(root / "a.mp4"), "speaker")
"""


def test_changed_plug_ins_are_measured_again_and_nothing_else_is(bench, tmp_path):
    def read(old="", new=""):
        for file in "own.py", "own_helper.py":
            (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
        bench.log.write_text("")
        settings, conditions = (
            replace(bench.settings, dataset="own:reader"),
            ["none/own:quiet", "own.py:hush/clean"],
        )
        store = extract(settings, conditions, tmp_path / "scores", tmp_path, home=tmp_path)
        return bench.calls()[2], np.nanmean(store.load(conditions[0]).evidence.audio.score).round()

    video(tmp_path / "a.mp4")
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "own_helper.py").write_text("GAIN = 1.0")
    assert [read(), read("import own_helper", "import own_helper  # a comment")] == [(2, 0), (0, 0)]
    assert [read("1.0", "0.7"), read("0.5 *", "0.4 *"), read("root /", "root / '.' /")] == [
        (1, 1),
        (1, 1),
        (2, 1),
    ]


def test_a_drawn_channel_differs_by_clip_and_the_labels_follow_it(bench):
    conditions = ["both/late0.1..0.4+speed0.6..1.5+flip", "face/late0.1..0.4+speed0.6..1.5+flip"]
    both, face = (bench.extract(conditions).load(each, "all", "withheld") for each in conditions)
    assert len(set(both.offset)) == 3 and np.ptp(both.evidence.where.sum(1)) > 5
    assert np.array_equal(both.evidence.visual.score > 0.03, both.visual) and both.visual.any()
    assert np.array_equal(both.audio, both.visual) and not face.audio.any()


@pytest.fixture
def config(bench):
    (path := bench.folder / "config.toml").write_text(
        f"""
        data = {{clips = 3, seconds = 1.6, short_side = 32, workers = 1, visual = "{bench.settings.visual}"}}
        tables.all = {{conditions = {CONDITIONS}, methods = ["default"], metrics = ["ap"]}}
        """.replace('"}', f'", audio = "{bench.settings.audio}"}}')
    )
    return path


def assert_table_holds(table, store):
    clips = lava.labelled_set(table)
    assert len(clips) == 3 * len(CONDITIONS) and clips.known == {"tracks", "offset"}
    for condition in CONDITIONS:
        for split in "validation", "test":
            read = {clip.name: clip for clip in clips.records(split)}
            for record in store.records(condition, split):
                one, other = read[f"{record.name} ({condition})"].batch(), record.batch("withheld")
                for own, stored in zip(
                    *([*(x.score for x in b.evidence[:2]), *b[1:6]] for b in (one, other)), strict=True
                ):
                    np.testing.assert_allclose(own, stored, atol=1e-5)


def test_the_command_writes_a_table_that_scores_reads_and_replaces_only_its_own(config, first, capsys):
    command = ["extract", str(config), "--out", str(table := config.parent / "new [1]/scores.csv")]
    assert main(command) == main(command) == 0
    assert_table_holds(table, first[0])
    table.write_text("mine")
    assert main(command) == 2 and table.read_text() == "mine"
    assert main([*command[:-1], "scores.xlsx"]) == 2 and ".parquet or .csv" in capsys.readouterr().err


def test_a_cluster_divides_the_videos_by_itself(bench, config, first):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    bench.marks.write_text(
        bench.marks.read_text().replace('log("mark")', 'log(f"mark{jax.process_index()}")')
    )
    bench.marks.write_text("import jax\n" + bench.marks.read_text())
    command = [
        sys.executable,
        "-c",
        PRELUDE + "import sys, lava_jax.cli as c; sys.exit(c.main())",
        "extract",
        config,
    ]
    command += ["--out", table := config.parent / "scores.parquet"]
    command += ["--set", f"cluster.coordinator={address}", "--set", "cluster.processes=2"]
    env = os.environ | {"JAX_PLATFORMS": "cpu"}
    processes = [subprocess.Popen([*command, "--set", f"cluster.process={n}"], env=env) for n in range(2)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert sorted(re.findall(r"mark\d", bench.log.read_text())) == ["mark0", "mark0", "mark1"]
    assert_table_holds(table, first[0])


@pytest.mark.parametrize("title", ["Add a channel step", "Add a dataset"])
def test_the_examples_of_the_docs(title, bench, monkeypatch):
    """With the quick marks above in place of the built-in ones."""
    section = (Path(__file__).parents[2] / "docs/datasets.md").read_text().partition(f"## {title}")[2]
    code = re.search(r"```python\n(.*?)```", section, re.DOTALL)[1]
    assert len(code.splitlines()) <= 25 and not re.search(r"lava_jax\.\w+\.\w+", code)
    monkeypatch.chdir(bench.folder)
    marks = {"visual": bench.settings.visual, "audio": bench.settings.audio, "short_side": 32}
    monkeypatch.setattr(lava.data, "Extraction", partial(Extraction, **marks), raising=False)
    for number, name in enumerate(["a.mp4", "b.mp4", "a_fake.mp4"]):
        video(bench.folder / "talks" / name, number % 2, seconds=2)
    Path("talks/list.csv").write_text(
        "file,original,speaker,start,end\nb.mp4,b.mp4,B,,\na_fake.mp4,a.mp4,A,0.4,1\n"
    )
    exec(code, names := {"__name__": "__main__"})
    batches = [clip.batch() for clip in names["clips"].records("all")]
    if title == "Add a dataset":
        assert sorted(batch.label.sum() for batch in batches) == [0, 15]
    else:  # the echo spoils these fragile marks from its first sample on
        assert all(b.evidence.audio.score[:3].max() == 0 < b.evidence.audio.score[5:].min() for b in batches)


def test_unreadable_clips_are_named_and_others_go_on(bench, tmp_path):
    media = tmp_path / "media"
    video(media / "short \udcff.mp4")
    video(media / "silent.mp4", 1, sound=np.zeros(0, np.float32))
    (media / "broken.mp4").write_text("not a video")
    with pytest.warns(LavaWarning, match="1 of 3 clips could not be used: broken.mp4"):
        store = bench.extract(["both/mp3_64"], media)
    assert list(store.skipped) == ["broken.mp4"] and store.count() == 2
    short, silent = sorted(store.records("both/mp3_64", "all"), key=lambda record: record.name)
    assert len(short.batch().label) == 40 and short.batch().audio.any()
    assert not silent.batch().audio.any() and np.isnan(silent.batch().evidence.audio.score).all()


def test_the_stretch_correction_is_stored_beside_the_raw_scores(bench):
    (record,) = bench.extract(["none/late0.2+stretch0.8"], clips=1).records("none/late0.2+stretch0.8")
    raw, corrected = record.batch("withheld"), record.batch("corrected")
    assert [np.isnan(b.evidence.audio.score).sum() for b in (raw, corrected)] == [8, 0]
    assert [raw.offset, corrected.offset] == pytest.approx([0.16, 0.2])
    assert np.ptp(raw.path) > 0.3 and corrected.path == pytest.approx(0.2, abs=0.01)


def test_lavdf_by_the_papers_protocol(bench, tmp_path):
    root, real = tmp_path / "LAV-DF", synthetic_clip(0, 1.6, 32, 48)
    shown = np.r_[0:10, 30:38, 14:40]  # a word of 4 frames becomes one of 8
    video(root / "test/0.mp4", seconds=1.6)
    video(root / "test/1.mp4", frames=real.frames[shown], sound=real.sound.reshape(40, -1)[shown].ravel())
    record = {"file": "test/0.mp4", "original": None, "split": "test", "fake_periods": []}
    record |= {"modify_video": False, "modify_audio": False, "video_frames": 999, "duration": 9.9}
    fake = record | {"file": "test/1.mp4", "original": "test/0.mp4", "fake_periods": [[0.41, 0.715]]}
    fake |= {"modify_video": True, "modify_audio": True}
    others = [fake | {"file": "test/absent.mp4"}, record | {"file": "=1+1.mp4", "split": "train"}]
    (root / "metadata.json").write_text(json.dumps([record, fake, *others]))
    with pytest.warns(LavaWarning, match="absent.mp4"), pytest.warns(LavaWarning, match="1 clips are left"):
        store = bench.extract(["dataset/clean"], root, dataset="lavdf")
    honest, forged = (r.batch() for r in sorted(store.records("dataset/clean"), key=lambda r: r.name))
    assert not honest.label.any() and np.array_equal(forged.label, np.isin(np.arange(44), range(10, 18)))
    assert np.array_equal(forged.evidence.visual.score > 0.5, forged.label)
    assert np.array_equal(forged.evidence.audio.score > 0.5, forged.label)
    spans = [r.spans.tolist() for r in sorted(store.records("dataset/clean"), key=lambda r: r.name)]
    assert spans == [[], [[0.41, 0.715]]]
    assert store.left_out == {"in the dataset's train split, whose share is 0": 1, "missing or unreadable": 1}
    named = (bench.folder / "scores/left_out.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in named] == ["clip", "'=1+1.mp4", "test/absent.mp4"]
    with pytest.raises(LavaError, match="validation split is empty"):
        store.load("dataset/clean", "validation")


def test_the_other_layouts_end_to_end(bench, tmp_path):
    video(real := tmp_path / "real.mp4")
    rows = [("A", "Real", "a.mp4"), ("C", "Fake", "c.mp4")]
    layouts = {
        "voxceleb2": {"dev/mp4/id01/v/00001.mp4": None},
        "fakeavceleb": {
            **{f"{kind}/Asian (East)/men/id01/{name}": None for _, kind, name in rows},
            "meta_data.csv": "".join(
                f"id01,-,-,m,{c},t,r,men,{n},X/{k}/Asian (East)/men/id01\n" for c, k, n in rows
            ),
        },
        "avdeepfake1m": {
            **{f"val/id01/v/1/{name}.mp4": None for name in ("real", "fake")},
            "val_metadata.json": '[{"file": "id01/v/1/fake.mp4", "original": "id01/v/1/real.mp4", '
            '"modify_type": "visual_modified", "fake_segments": [[0.2, 0.4]]}]',
        },
    }
    forged = {}
    for dataset, files in layouts.items():
        for name, text in files.items():
            (path := tmp_path / dataset / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text) if text else shutil.copy(real, path)
        batch = bench.extract(["dataset/clean"], tmp_path / dataset, dataset=dataset).load("dataset/clean")
        assert np.array_equal(batch.evidence.visual.score > 0.03, batch.visual)
        forged[dataset] = sorted(batch.visual.sum(1))
    assert forged == {"voxceleb2": [10], "fakeavceleb": [0, 25], "avdeepfake1m": [5]}


def test_bad_requests_are_refused(bench, first, tmp_path):
    (tmp_path / "empty.mp4").touch()
    for call, message in [
        (lambda: bench.extract(["both"]), "not EDIT/CHANNEL"),
        (lambda: bench.extract(dataset="lavdf"), "needs its folder"),
        (lambda: bench.extract(media=tmp_path), "1 of 1 clips could not be used"),
        (lambda: bench.extract(visual="wam:/nowhere"), "^wam needs"),
        (lambda: bench.extract(cache=str(tmp_path / "empty.mp4")), "cannot keep scores"),
        (lambda: first[0].load("cut/clean"), "was not extracted"),
        (lambda: first[0].load("none/clean", "tests"), "did you mean test"),
        (lambda: first[0].load("none/clean", timing="use"), "did you mean used"),
    ]:
        with pytest.raises(LavaError, match=message):
            call()
    for changes in {"shard": 1}, {"validation": 1.5}, {"seconds": float("nan")}, {"workers": 0}:
        with pytest.raises(ValueError, match=next(iter(changes))):
            Extraction(**changes)


def test_a_newer_format_is_refused(bench):
    store = bench.extract(["none/clean"], clips=1)
    info = next(iter(store.folders.values())) / "dataset_info.json"
    info.write_text(info.read_text().replace('"1.1.0"', '"2.0.0"'))
    with pytest.raises(LavaError, match="upgrade"):
        store.load("none/clean")


def test_pixel_counts_match_enlarged_maps():
    clip = synthetic_clip(0, 0.8, 32, 48)
    truth = forge("face", Scene(clip, clip))
    maps = np.random.default_rng(0).integers(256, size=(20, 8, 6), dtype=np.uint8)
    region = truth.region[truth.visual]
    flagged = np.kron(maps[truth.visual] > 127, np.ones((4, 8), bool))
    expected = [(flagged & region).sum(), (flagged & ~region).sum(), (~flagged & region).sum()]
    assert pixel_counts(maps, truth)["raw"].tolist() == expected


def test_passive_baselines_see_a_crude_edit_and_stay_calm_on_a_still():
    clip = synthetic_clip(0, 2.0, 48, 64)
    forgery = forge("noise", Scene(clip, clip))
    for scores in passive_scores(forgery.clip.frames).values():
        assert np.median(scores[forgery.visual]) > np.quantile(scores[~forgery.visual], 0.9)
    assert not np.any(list(passive_scores(np.zeros_like(clip.frames)).values()))


@pytest.mark.parametrize(("new_shape", "shapes", "padding"), [(0, 9, 1.5), (1 << 18, 4, 2.2)])
def test_clips_of_many_lengths_cause_few_compilations(first, monkeypatch, new_shape, shapes, padding):
    monkeypatch.setattr("lava_jax.evaluation.clips._NEW_SHAPE", new_shape)
    lengths = np.random.default_rng(0).integers(50, 1000, 300)
    record = first[0].records("both/clean")[0]

    def resized(frames):
        parts = {"batches": record.batches, "passive": record.passive}
        return replace(record, **jax.tree.map(lambda x: np.resize(x, frames) if np.ndim(x) else x, parts))

    traces = []

    @jax.jit
    def count_frames(clips):
        traces.append(clips.batch.label.shape)
        return clips.batch.evidence.where.sum(), clips.batch.label.size

    varied = LabelledSet("varied", {"test": lengths.tolist()}, resized, 0)
    real, padded = np.sum([count_frames(clips) for _, clips in batches(varied, 16)], 0)
    assert real == lengths.sum() and padded < padding * real
    assert len(traces) <= shapes


def test_many_lengths_share_few_shapes():
    assert sorted({padded_length(n) for n in range(1, 513)}) == [64, 96, 128, 192, 256, 384, 512]
    assert all(padded_length(n) >= n for n in range(1, 513))
