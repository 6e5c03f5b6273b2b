import contextlib
import io
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.scores import table
from lava_jax.scores.clips import ScoreOptions, read_clips

NAN = np.nan
EXPECTED = np.float32([[0.25, NAN, 1], [0.5, 0.125, NAN]])


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "scores.csv"

    def clips(content, fps=25, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_clips(path, ScoreOptions(fps, **options)))

    return clips


@pytest.fixture(scope="module")
def read(clips):
    def read(content, **options):
        (clip,) = clips(content, **options)
        return np.array([clip.columns["visual"], clip.columns["audio"]])

    return read


def npz(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        "visual,audio\n0.25,0.5\n,0.125\n1,\n",
        "Audio ; VISUAL\r\n0,5;0,25\r\n\r\n0,125;\r\n;1\r\n\r\n",
        'visual,audio\n"0,25","0,5"\nNA,"0,125"\n1,#N/A',
        "visual\taudio\r0.25\t0.5\r\t0.125\r1\t\r".encode("utf-16"),
        "Visual and audio, café\n\nsep=;\nframe;visual;audio\n0;25%;50%\n;;\n1;;12,5%\n2;1;\n;;".encode(
            "cp1252"
        ),
        "Audio\nexported today\n# visual audio\n2.5e-01   5e-01\nnan 0.125\n# later\n1 nan\n",
        ",visual_score,audio_score\n0,0.25,0.5\n1,,0.125\n2,1.0,\n",
        'note,visual,audio,\n"two\nlines",0.25,0.5,\n"a, b",,0.125,\n,1,,\n',
        npz(Visual=EXPECTED[0], audio=EXPECTED[1][:, None], other=np.zeros(7)),
        pd.DataFrame({"visual": EXPECTED[0], "Audio": EXPECTED[1], "other": "x"}).to_parquet(),
        "frame,visual,audio\n3,1,\n1,0.25,0.5\n2,,0.125",
        "Time (s);visual;audio\n0:00,08;1;\n0;0,25;0,5\n0,04;;0,125",
    ],
)
def test_tables_as_people_save_them(read, content):
    assert_array_equal(read(content), EXPECTED)


def test_a_row_of_empty_cells_keeps_its_place_in_time(read):
    with pytest.warns(LavaWarning) as caught:
        assert_array_equal(read("visual,audio\n0,1\n,\n1,0\n,\n"), [[0, NAN, 1], [1, NAN, 0]])
    assert ["line 3" in str(caught[0].message), "line 5" in str(caught[1].message)] == [True, True]


@pytest.mark.parametrize(
    "content", ["visual\n0,5\n1\n", "visual,audio_label\n0.5,0\n1,0", npz(visual=[0.5, 1])]
)
def test_a_missing_column_is_named(read, content):
    with pytest.warns(LavaWarning, match="no column audio"):
        assert_array_equal(read(content), [[0.5, 1], [NAN, NAN]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("visual,audio\n", "no scores"),
        ("0.1,0.2\n0.3,0.4", "no header"),
        ("visual,audio\n0,1,0,2", "line 2 has 4 cells.*decimal commas"),
        ("visual,audio\n0.1,0.2\n0.3", "line 3 has 1 cells"),
        ("visual,audio\n0.1,high", "line 2, column audio: 'high' is not a number"),
        ("visual,audio\n-,-\n0,0", "line 2, column visual"),
        ("visual,audio\n#DIV/0!,0", "line 2, column visual"),
        ("visual,audio\n0,0\n\n35,0", "line 4, column visual: 35 is not between 0 and 1.*--logits visual"),
        ("visual,audio\n0,0\nvisual,audio\n1,1", "line 3"),
        ('visual,audio,note\n0,0,"open\n1,1,x\n', "line 2 opens a quote"),
        ("visual,auido\n0,1", "no column audio; if 'auido' is meant"),
        (npz(VisualProb=[0], audio=[1]), "no column visual; if 'VisualProb' is meant"),
        (pd.DataFrame({"visual": [0], "p_audio": [1]}).to_parquet(), "no column audio; if 'p_audio'"),
        ("visual,audio,Visual\n0,0,0", "twice"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "neither"),
        (npz(visual=[0, 1], audio=[0]), "visual has 2, audio has 1 .*--audio-rate"),
        (npz(visual=np.zeros((2, 2))), "one number per frame"),
        (npz(visual=[0, np.inf]), r"visual\[1\]: inf"),
        (npz(visual=np.array([{}], object)), "cannot read it as .npz"),
        (npz(visual=[0.0])[:60], "cannot read it as .npz"),
        (b"PAR1 and no more", "cannot read it as Parquet"),
        ("visual,audio\n-4,-3\n5,2", "--logits both"),
        ("frame,visual,audio\n0,0,0\n1,0,0\n0,1,1", "line 4, column frame: 0 comes twice.*column named clip"),
        ("frame,visual,audio\n0,0,0\n,0,0", "line 3, column frame: an empty cell"),
        ("frame,visual,audio\n0,0,0\n0.04,0,0", "no frame number"),
        ("frame,visual,audio\n0,0,0\n1e15,0,0", "too far apart"),
        ("time,visual,audio\n0,0,0\n80,0,0\n160,0,0", "time_ms"),
        ("time,visual,audio\n0,0,0\n0.02,0,0\n0.04,0,0", "25 by --fps but 50 by its times"),
        ("fps,visual,audio\n25,0,0\n30,0,0", "line 3, column fps"),
        ("clip,visual,audio\na,0,0\n,0,0", "line 3, column clip"),
        ("clip,visual,audio\na,0,0\nb,7,0", "#b: line 3, column visual"),
    ],
)
def test_a_bad_table_names_the_cause(read, content, message):
    with pytest.raises(LavaError, match=message):
        read(content)


@given(
    st.lists(
        st.lists(st.sampled_from(["0", "1", "0.5", "", "NA", "x", " 1", '"1"', "#"]), max_size=3), max_size=3
    ),
    st.sampled_from(",;\t"),
    st.integers(0, 5),
    st.booleans(),
)
def test_tidy_rows_are_split_as_the_csv_reader_splits_them(odd_rows, separator, tidy, ends):
    rows = [["visual", "audio"], *[["0.1", ""]] * tidy, *odd_rows, ["", "1"]]
    lines = [separator.join(row) for row in rows] + [""] * ends

    def outcome():
        with warnings.catch_warnings(record=True) as said, patch.object(table, "_BLOCK_ROWS", 3):
            warnings.simplefilter("always")
            try:
                blocks = list(table._from_text(iter(lines), ["visual", "audio"], [], "table"))
            except ValueError as error:
                return str(error)
        cells = {name: np.concatenate([each[name] for each in blocks]) for name in blocks[0]}
        return cells, [str(each.message) for each in said]

    with patch.object(table, "_tidy_columns", return_value=None):
        expected = outcome()
    np.testing.assert_equal(outcome(), expected)


@pytest.mark.parametrize("form", ["csv", "parquet", "npz"])
def test_shuffled_rows_of_many_clips_come_apart(clips, monkeypatch, form):
    monkeypatch.setattr(table, "_BLOCK_ROWS", 7)
    monkeypatch.setattr(table, "_BLOCK_BYTES", 33)
    rng = np.random.default_rng(0)
    scores = {name: rng.random((frames, 2), "f") for name, frames in [("#1", 30), ("é, b", 1), ("NA", 12)]}
    rows = [(name, frame, *row) for name, own in scores.items() for frame, row in enumerate(own)]
    frame = pd.DataFrame(rows, columns=["clip", "frame", "visual", "audio"]).sample(frac=1, random_state=0)
    saved = {
        "csv": frame.to_csv(index=False, lineterminator="\r\n").encode("utf-16"),
        "parquet": frame.to_parquet(),
        "npz": npz(**{name: np.array(column.tolist()) for name, column in frame.items()}),
    }
    found = {c.name: np.transpose([c.columns["visual"], c.columns["audio"]]) for c in clips(saved[form])}
    np.testing.assert_equal(found, scores)


def test_names_in_a_code_page_stay_apart(clips):
    assert len(clips("clip,visual,audio\nJosé,0,0\nJosè,1,1".encode("cp1252"))) == 2


@pytest.mark.parametrize(
    ("column", "cells", "fps", "times"),
    [
        ("frame", (50, 51, 52, 55), 25, np.arange(50, 56) / 25),
        ("time", (0, 0.033, 0.067, 0.167), None, np.arange(6) / 30),
        ("time", (0, 40, 80, 200), 25, np.arange(6) / 25),
        ("time_ms", (0, 40, 80, 200), None, np.arange(6) / 25),
        ("time", (1, 1.03, 1.08, 1.2), 25, [1, 1.03, 1.08, 1.12, 1.16, 1.2]),
    ],
)
def test_gaps_keep_their_place_in_time(clips, column, cells, fps, times):
    (clip,) = clips(f"{column},visual,audio\n" + "".join(f"{cell},0,1\n" for cell in cells), fps)
    assert_array_equal(clip.columns["audio"], [1, 1, 1, NAN, NAN, 1])
    assert_allclose(clip.times, times, atol=1e-3)
    assert clip.fps == pytest.approx(5 / (times[-1] - times[0]), rel=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [12.5, 25, 100, 16000])
def test_sound_at_its_own_rate_lies_on_the_frames(read, rate):
    def forged(rate):
        return np.float32((np.arange(4 * rate) + 0.5) / rate // 0.8 == 2)

    side_by_side = pd.DataFrame({"visual": pd.Series(forged(25)), "audio": pd.Series(forged(rate))})
    for content in (
        npz(visual=forged(25), audio=forged(rate)),
        side_by_side.to_csv(),
        side_by_side.to_parquet(),
    ):
        assert_array_equal(read(content, audio_rate=rate), [forged(25)] * 2)


def test_a_doubtful_rate_of_sound_is_named(read):
    with pytest.warns(LavaWarning, match="ends long before.*--audio-rate"):
        read(npz(visual=np.r_[np.zeros(100), np.full(300, NAN)], audio=np.zeros(400)))
    with pytest.warns(LavaWarning, match="not as long as the picture"):
        assert read(npz(visual=np.zeros(100), audio=np.zeros(400)), audio_rate=50).shape == (2, 100)


def test_shuffled_rows_never_shuffle_sound_of_its_own_rate(read):
    content = "frame,visual,audio\n1,1,1\n0,0,0"
    assert_array_equal(read(content, audio_rate=25), [[0, 1], [0, 1]])
    with pytest.raises(LavaError, match="must be in order"):
        read(content, audio_rate=50)


def test_logits_and_scores_of_presence(read):
    scores = read("visual,audio\n0,0.75\n-inf,1\n1.0986123,", logits="visual", present="both")
    assert_allclose(scores, [[0.5, 1, 0.25], [0.25, 0, NAN]], atol=1e-6)


@pytest.mark.parametrize("present", [None, "both"])
def test_large_logits_keep_their_order(read, present):
    logits = np.array([-500, -120, -110, -28, -20, 0, 16, 17, 20, 20.1, 28, 100, 105, 500])
    scores = read(npz(visual=-logits if present else logits, audio=logits), logits="both", present=present)
    assert (np.diff(scores[0]) > 0).all()


@given(
    st.lists(st.tuples(st.floats(0, 1, width=32), st.just(NAN) | st.floats(0, 1, width=32)), min_size=1),
    st.sampled_from([",.", ";,", ";.", "\t,", "|."]),
    st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "latin-1"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_any_dialect_gives_the_values_written(read, rows, marks, encoding, newline):
    cells = [[repr(value).replace("nan", "").replace(".", marks[1]) for value in row] for row in rows]
    text = newline.join(map(marks[0].join, [["Résultats"], ["Visual", "Audio"], *cells]))
    assert_array_equal(read(text.encode(encoding)).T, rows)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300)
@given(
    st.sampled_from(
        [
            b"visual,audio\n0.25,0.5\n,1\n",
            b'"audio"\n0,5\n',
            b"clip,frame,time,visual\na,0,0,1\na,2,1,0\n",
            npz(visual=[0.5], audio=[1]),
        ]
    ),
    st.integers(0, 600),
    st.binary(max_size=4) | st.text(',;"\n\t 01.e#', max_size=6).map(str.encode),
    st.integers(0, 4),
)
def test_a_damaged_file_gives_scores_or_a_clear_error(clips, content, at, inserted, removed):
    at %= len(content)
    with contextlib.suppress(LavaError):
        damaged = clips(content[:at] + inserted + content[at + removed :], fps=2)
        scores = np.concatenate([clip.columns[track] for clip in damaged for track in ("visual", "audio")])
        assert 0 <= np.nanmin(scores) <= np.nanmax(scores) <= 1
