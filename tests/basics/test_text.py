import pytest
from hypothesis import given
from hypothesis import strategies as st

from lava_jax.errors import LavaError
from lava_jax.text import clock, decode, parse_number, parse_setting, printable, read_bytes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_any_unicode_form_gives_the_same_text(encoding, newline):
    assert decode(f"a = café{newline}τ{newline}".encode(encoding)) == "a = café\nτ\n"


@pytest.mark.parametrize(
    ("text", "value"),
    [("0,25", 0.25), (" .5 ", 0.5), ("2,5E-01", 0.25), ("25 %", 0.25), ("−1", -1), ("０.５", 0.5)],
)
def test_numbers_as_people_write_them(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["", "nan", "inf", "1_0", "1.2.3", "0x1", "1,000"])
def test_what_is_no_number_or_ambiguous_is_refused(text):
    with pytest.raises(ValueError, match=r"not a number|ambiguous"):
        parse_setting(text)


@given(st.text(st.characters()))
def test_printable_text_is_one_line_without_controls(text):
    shown = printable(text + "\x1b[2J\x9b\u202e\udcff")
    assert shown.endswith(r"\x1b[2J\x9b\u202e\udcff")
    assert len(shown.splitlines()) == 1
    assert all(byte >= 32 for byte in shown.encode())


def test_printable_keeps_every_script():
    assert printable("vidéo 動画 می‌خواهم.mp4") == "vidéo 動画 می‌خواهم.mp4"


@pytest.mark.parametrize(
    ("seconds", "text"), [(0, "0:00.00"), (59.999, "1:00.00"), (3723.2, "1:02:03.20"), (-0.5, "-0:00.50")]
)
def test_clock(seconds, text):
    assert clock(seconds) == text


def test_a_file_over_the_limit_is_refused(tmp_path):
    (tmp_path / "big").write_bytes(bytes((1 << 20) + 1))
    with pytest.raises(LavaError, match="limit of 1 MiB"):
        read_bytes(tmp_path / "big", 1 << 20)
