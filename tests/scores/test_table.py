import contextlib
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from lava_jax.errors import LavaError, LavaWarning
from lava_jax.scores.table import read_scores

NAN = np.nan
EXPECTED = np.float32([[0.25, NAN, 1], [0.5, 0.125, NAN]])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "scores.csv"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return np.array(read_scores(path))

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
    ],
)
def test_tables_as_people_save_them(read, content):
    assert_array_equal(read(content), EXPECTED)


def test_a_row_of_empty_cells_keeps_its_place_in_time(read):
    with pytest.warns(LavaWarning) as caught:
        assert_array_equal(read("visual,audio\n0,1\n,\n1,0\n,\n"), [[0, NAN, 1], [1, NAN, 0]])
    assert ["line 3" in str(caught[0].message), "line 5" in str(caught[1].message)] == [True, True]


@pytest.mark.parametrize("content", ["visual\n0,5\n1\n", "visual,auido\n0.5,0\n1,0", npz(visual=[0.5, 1])])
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
        ("visual,audio\n0,0\n\n35,0", "line 4, column visual: '35' is not between 0 and 1"),
        ("visual,audio\n0,0\nvisual,audio\n1,1", "line 3"),
        ('visual,audio,note\n0,0,"open\n1,1,x\n', "line 2 opens a quote"),
        ("visual,audio,Visual\n0,0,0", "twice"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "neither"),
        (npz(visual=[0, 1], audio=[0]), "visual has 2 and audio has 1"),
        (npz(visual=np.zeros((2, 2))), "one number per frame"),
        (npz(visual=[0, np.inf]), r"visual\[1\] is inf"),
        (npz(visual=np.array([{}], object)), "cannot read it as .npz"),
        (npz(visual=[0.0])[:60], "cannot read it as .npz"),
    ],
)
def test_a_bad_table_names_the_cause(read, content, message):
    with pytest.raises(LavaError, match=message):
        read(content)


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
    st.sampled_from([b"visual,audio\n0.25,0.5\n,1\n", b'"audio"\n0,5\n', npz(visual=[0.5], audio=[1])]),
    st.integers(0, 600),
    st.binary(max_size=4) | st.text(',;"\n\t 01.e#', max_size=6).map(str.encode),
    st.integers(0, 4),
)
def test_a_damaged_file_gives_scores_or_a_clear_error(read, content, at, inserted, removed):
    at %= len(content)
    with contextlib.suppress(LavaError):
        scores = read(content[:at] + inserted + content[at + removed :])
        assert 0 <= np.nanmin(scores) <= np.nanmax(scores) <= 1
