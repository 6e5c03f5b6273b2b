import importlib
import os
import signal
import stat
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import lava_jax
from lava_jax import Key, LavaWarning
from lava_jax.cli import COMMANDS, console, keygen
from lava_jax.cli.outputs import unique_stems
from lava_jax.files import written_whole


def python(code, **environment):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=plain | environment, capture_output=True, text=True, check=True).stdout


def test_help_imports_nothing_heavy():
    printed = python(
        "import sys; from lava_jax.cli import COMMANDS, main\n"
        "for command in [[], *([name] for name in COMMANDS)]:\n"
        "    assert main([*command, '--help']) == 0\n"
        "print({'jax', 'av', 'numpy', 'torch'} & set(sys.modules))"
    )
    assert printed.count("usage: lava") == len(COMMANDS) + 1
    assert printed.endswith("set()\n")


def test_every_public_name_loads():
    assert [getattr(lava_jax, name).__name__ for name in lava_jax.__all__] == lava_jax.__all__
    assert lava_jax.fusion is importlib.import_module("lava_jax.fusion")


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME")
def test_the_compile_cache_yields_to_jax_variables_and_to_a_bad_folder(tmp_path):
    code = (
        "import os, lava_jax.cli as c; c.use_compile_cache(); print(os.getenv('JAX_COMPILATION_CACHE_DIR'))"
    )
    (tmp_path / "file").touch()
    assert python(code, XDG_CACHE_HOME=str(tmp_path)) == f"{tmp_path}/lava-jax/jax\n"
    assert python(code, XDG_CACHE_HOME=str(tmp_path / "file")) == "None\n"
    assert python(code, JAX_COMPILATION_CACHE_DIR="mine") == "mine\n"


def test_traces_are_not_kept_by_commands_that_run_a_users_code(tmp_path):
    code = "import os, lava_jax.cli as c; c.use_compile_cache({!r}); print('LAVA_TRACES' in os.environ)"
    variables = {"XDG_CACHE_HOME": str(tmp_path), "LAVA_TRACES": "inherited"}
    assert [python(code.format(name), **variables) for name in ("detect", "evaluate")] == [
        "True\n",
        "False\n",
    ]


def test_keygen_is_private_and_never_overwrites(lava):
    made = lava("keygen", "my.key")
    key = Key.load("my.key")
    assert (made.status, stat.S_IMODE(os.stat("my.key").st_mode)) == (0, 0o600)
    assert Path("my.key").read_text().split(":")[1] not in made.out + made.err
    assert lava("keygen", "my.key").refused("already exists")
    assert lava("keygen", "nowhere/my.key").refused("cannot write")
    assert Key.load("my.key") == key


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("detcet", "invalid choice"),
        ("detect", "FILE"),
        ("detect a.mp4", "LAVA_KEY"),
        ("detect a.mp4 --key gone.key", "cannot read the key gone.key"),
        ("embed a.mp4 b.mp4 --strength 0", "above 0"),
        ("fuse a.csv --fps nan", "not a number"),
        ("fuse a.csv --fps 1/0", "not a number"),
    ],
)
def test_bad_arguments_get_one_line(lava, arguments, cause):
    assert lava(*arguments.split()).refused(cause)


def test_a_key_given_in_place_of_its_path_is_not_echoed(lava, key, monkeypatch):
    key.save("my.key")
    monkeypatch.setenv("LAVA_KEY", line := Path("my.key").read_text())
    result = lava("detect", "a.mp4")
    assert result.refused("not the key itself")
    assert line.split(":")[1] not in result.err


@pytest.mark.parametrize(
    "command",
    [
        "fuse my.key --fps 25",
        "fuse wrapped.key --fps 25",
        "evaluate my.key --out o",
        "train wrapped.key --out o",
        "evaluate own_scores --scores my.key --fps 25 --out o",
        "detect a.mp4 --signer LINE",
        "detect a.mp4 --signer SECRET",
        "detect a.mp4 --key my.key --out LINE",
        "embed a.mp4 b.mp4 --key my.key --c2pa-cert a --c2pa-key PEM",
        "keygen LINE",
        "LINE",
    ],
)
@pytest.mark.parametrize("debug", ["", "1"])
def test_a_key_in_the_wrong_place_is_never_printed(lava, key, command, debug, monkeypatch):
    monkeypatch.setenv("LAVA_DEBUG", debug)
    key.save("my.key")
    line = Path("my.key").read_text()
    Path("wrapped.key").write_text(f"{line[:40]}\n{line[40:]}")
    secret = line.split(":")[1]
    values = {"LINE": line, "SECRET": secret, "PEM": f"x -----BEGIN EC PRIVATE KEY-----\n{secret}"}
    result = lava(*(values.get(word, word) for word in command.split()))
    shown = result.out + result.err + " ".join(os.listdir())
    assert result.status == 2
    assert not any(secret[at : at + 12] in shown for at in range(53))


def test_an_unexpected_exception_is_status_2(lava, monkeypatch):
    monkeypatch.setattr(keygen, "run", lambda _: 1 / 0)
    assert lava("keygen", "k").refused("unexpected ZeroDivisionError")


def test_a_warning_is_a_plain_line_without_controls(lava, monkeypatch):
    monkeypatch.setattr(keygen, "run", lambda _: warnings.warn("a\x1b[2J\nb", LavaWarning, stacklevel=1) or 0)
    assert lava("keygen", "k") == (0, "", "lava: warning: a\\x1b[2J\\nb\n")


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_no_file(lava, monkeypatch, number):
    def run(args):
        with written_whole(args.path):
            signal.raise_signal(number)

    monkeypatch.setattr(keygen, "run", run)
    assert lava("keygen", "k") == (128 + number, "", "lava: interrupted\n")
    assert os.listdir() == []


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_closed_pipe_changes_no_status(tmp_path, stream):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "lava_jax", "keygen", tmp_path / "k"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, stream: writer}
    first, second = (subprocess.run(command, **pipes) for _ in range(2))
    os.close(writer)
    assert (first.returncode, second.returncode, first.stderr or b"") == (0, 2, b"")


def test_the_gravest_status_wins():
    assert [console.gravest(each) for each in ([0, 3, 1, 2], [0, 3, 1], [0, 3], [0])] == [2, 1, 3, 0]


def test_stems_never_collide():
    paths = ["a/x.mp4", "b/x.mkv", "x-2.mp4", "X.mov", "é.mp4", "e\u0301.mp4"]
    assert unique_stems(paths) == ["x", "x-3", "x-2", "X-4", "é", "e\u0301-2"]
