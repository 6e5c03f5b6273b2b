import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from lava_jax.data import labelled_set
from lava_jax.data.batch import stack
from lava_jax.errors import LavaError, LavaWarning
from lava_jax.files import as_path
from lava_jax.scores import table
from tests.bucket import bucket  # noqa: F401

RNG = np.random.default_rng(0)
LABELS = [(np.arange(20 + 3 * n) // 5 == 2) & (n % 3 > 0) for n in range(10)]
VISUAL, AUDIO = (
    [np.float32(0.8 * label + RNG.random(len(label)) / 10) for label in LABELS] for _ in range(2)
)
LISTS = {"visual": VISUAL, "audio": AUDIO, "label": LABELS}
CLIPS = [pd.DataFrame({name: column[n] for name, column in LISTS.items()}) for n in range(10)]
LONG = pd.concat(dict(enumerate(CLIPS)), names=["clip", "frame"])

pytestmark = pytest.mark.filterwarnings("error::lava_jax.errors.LavaWarning")


def by_name(scores):
    return {clip.name: clip for clip in scores.records("all")}


def test_lists_become_clips():
    scores = labelled_set(**LISTS, fps=25)
    clip = by_name(scores)["4"]
    assert_equal([clip.batch().evidence.visual.score, clip.batch().label], [VISUAL[4], LABELS[4]])
    assert_allclose(clip.spans, [[0.4, 0.6]])
    assert [scores.count(split) for split in ("train", "validation", "test")] == [4, 2, 4]
    assert not scores.known and np.isnan(stack([clip.batch() for clip in scores.records()[:2]]).offset).all()


def test_every_form_gives_the_same_set(tmp_path, bucket):  # noqa: F811
    (tmp_path / "folder").mkdir()
    for n, clip in enumerate(CLIPS):
        path = tmp_path / "folder" / str(n)
        if n % 2:
            clip.to_csv(f"{path}.csv")
        else:
            np.savez(path, **clip)
        (as_path(bucket) / f"{n}.parquet").write_bytes(clip.to_parquet())
    (tmp_path / "folder/._0.csv").write_text("\0")
    shuffled = LONG.sample(frac=1, random_state=0)
    shuffled.to_csv(tmp_path / "long.csv")
    shuffled.to_parquet(tmp_path / "long.parquet")
    pd.DataFrame(LISTS).to_parquet(tmp_path / "nested.parquet")
    frames = shuffled, shuffled.reset_index().convert_dtypes(), pd.DataFrame(LISTS)
    expected = labelled_set(**LISTS, fps=25).digest
    for source in *tmp_path.iterdir(), bucket, *frames:
        assert labelled_set(source, fps=25).digest == expected, source
    assert (
        labelled_set(**LISTS, fps=30).digest
        != expected
        != labelled_set(**LISTS, fps=25).dealt({"test": 1}).digest
    )


def test_optional_columns():
    drift, honest = [np.linspace(0.2, 0.4, len(label)) for label in LABELS], [label * 0 for label in LABELS]
    columns = {"visual_label": LABELS, "audio_label": honest, "offset": drift, "fps": range(20, 30)}
    scores = labelled_set(visual=VISUAL, audio=AUDIO, **columns, split=["Train"] * 7 + ["dev"] * 3)
    batch = by_name(scores)["1"].batch()
    assert_equal(batch[1:4], (LABELS[1], LABELS[1], honest[1]))
    assert_allclose([batch.offset, batch.path[-1], batch.evidence.fps], [0.2, 0.4, 21])
    assert scores.known == {"tracks", "offset"}
    assert scores.dealt({"test": 1}).count("validation") == 3 and not scores.count("test")


def test_no_group_spans_two_splits(tmp_path):
    for seed in range(5):
        scores = labelled_set(**LISTS, fps=25, group=list("aaabbccdde")).dealt(
            {"train": 0.5, "test": 0.5}, seed
        )
        train, test = ({clip.group for clip in scores.records(split)} for split in ("train", "test"))
        assert not train & test and scores.count() == 10
    for split in "train", "test":
        (tmp_path / split).mkdir()
        CLIPS[1].to_csv(tmp_path / split / "a.csv")
    assert [clip.name for clip in labelled_set(tmp_path, fps=25).records("train")] == ["train/a"]


def test_labels_in_seconds(tmp_path):
    LONG.drop(columns="label").to_csv(tmp_path / "scores.csv")
    rows = [f"{n}.mp4;0,41;0,59;audio" if n % 3 else f"{n}.mp4;;;" for n in range(10)]
    (tmp_path / "segments.csv").write_text("\n".join(["clip;start;end;kind", *rows]))
    from_table = labelled_set(tmp_path, fps=25, segments=tmp_path / "segments.csv")
    listed = [[(0.41, 0.59)] * (n % 3 > 0) for n in range(10)]
    from_lists = labelled_set(visual=VISUAL, audio=AUDIO, fps=25, segments=listed)
    for scores in from_table, from_lists:
        clips = by_name(scores)
        assert_equal([clips[str(n)].batch().audio for n in range(10)], LABELS)
        assert_array_equal(clips["1"].spans, [[0.41, 0.59]])
    assert (
        "tracks" in from_table.known - from_lists.known and not by_name(from_table)["1"].batch().visual.any()
    )
    with pytest.warns(LavaWarning, match="such as 'typo'"):
        labelled_set(LONG, fps=25, segments={"clip": [1, "typo"], "start": [0, 0], "end": [0.2, 1]})


@pytest.mark.parametrize(
    "rows",
    [
        [(0.2, 0.6, "visual"), (0.2, 0.6, "audio")],
        [(0.3, 0.6, "audio"), (0.2, 0.4, "both")],
        [(0.2, 0.6, "both"), (0.3, 0.4, "both"), (0.5, 0.6, "both")],
        [(0.2, 0.39, "both"), (0.4, 0.6, "both")],
    ],
)
def test_rows_that_overlap_or_touch_are_one_forgery(rows):
    segments = pd.DataFrame([*rows, (0.64, 0.72, "both")], columns=["start", "end", "kind"]).assign(clip=1)
    clip = by_name(labelled_set(visual=VISUAL, audio=AUDIO, fps=25, segments=segments))["1"]
    assert_allclose(clip.spans, [[0.2, 0.6], [0.64, 0.72]])


def test_names_match_however_their_accents_and_spaces_were_saved(tmp_path):
    CLIPS[1].to_csv(tmp_path / "Jose\u0301 1.csv")
    scores = labelled_set(tmp_path, fps=25, segments={"clip": ["Jos\xe9\xa01"], "start": [0.4], "end": [0.6]})
    assert scores.records("all")[0].batch().label.sum() == 5


def test_a_gap_inside_a_forgery_is_forged():
    (clip,) = labelled_set(CLIPS[1].drop([3, 12, 14]).rename_axis("frame"), fps=25).records("all")
    assert_array_equal(np.flatnonzero(clip.batch().label), [10, 11, 12, 13])


TURNED = {"audio": [1 - each for each in AUDIO]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (TURNED, "audio scores are highest on honest frames.*--present audio"),
        (TURNED | {"present": "both"}, "visual scores.*--present audio"),
        ({"present": "visual"}, "drop --present"),
        ({"logits": "yes"}, "logits must be"),
        ({"fps": None}, "--fps"),
        ({"lable": LABELS}, "did you mean label"),
        ({"label": LABELS[1:]}, "label has 9 clips"),
        ({"label": LABELS[::-1]}, "#0: visual has 20, audio has 20, label has 47"),
        ({"label": [label * 2 for label in LABELS]}, r"#1: label\[10\]: 2 is no label"),
        ({"clip": ["a"] * 10}, "never joined"),
        ({"split": ["train", "tset"] * 5}, "did you mean test"),
        ({"split": ["train", None] * 5}, "'1' names no split"),
        ({"split": ["train", "test"] * 5, "group": "ann"}, "'ann' is also in the split train"),
        ({"segments": {"clip": [1], "start": [10], "end": [15]}}, "starts at 10 s, but the clip ends"),
        ({"segments": {"clip": [1], "start": [0.6], "end": [0.4]}}, "0.6 to 0.4 s"),
        ({"segments": {"clip": ["x"], "start": [0], "end": [1]}}, "such as 'x'; its own are named like '0'"),
        ({"segments": [[(0, 1)]]}, "an entry for each clip"),
        ({"segments": [[]] * 10}, "holds no segment"),
    ],
)
def test_bad_input_names_the_cause(changes, message):
    with pytest.raises(LavaError, match=message):
        labelled_set(**{**LISTS, "fps": 25} | changes)


def test_labels_are_required():
    with pytest.raises(LavaError, match=r"no column label.*--segments"):
        labelled_set(LONG.drop(columns="label"), fps=25)


def test_one_large_table_streams(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_ROWS", 256)
    monkeypatch.setattr(table, "_BLOCK_BYTES", 4096)
    peaks = []
    for clips in 4, 40:
        rows = (f"{clip},{frame},0.1,0.2,0\n" for frame in range(500) for clip in range(clips))
        (tmp_path / "t.csv").write_text("".join(["clip,frame,visual,audio,label\n", *rows]))
        tracemalloc.start()
        assert (
            sum(len(c.batch().label) for c in labelled_set(tmp_path / "t.csv", fps=25).records("all"))
            == 500 * clips
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_importing_the_package_is_light():
    script = "import sys, lava_jax.data; assert not {'jax', 'numpy', 'av'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
