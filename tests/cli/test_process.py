"""How the command's own process ends."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="the supervisor forks")


def start(body, folder):
    code = (
        "import ctypes, os, sys, tempfile, time\n"
        "from lava_jax.cli import keygen, main\n"
        "from lava_jax.files import written_whole\n"
        "from lava_jax.threads import thread_pool\n"
        f"def run(args):\n    {body}\n"
        "keygen.run, sys.argv[1:] = run, ['keygen', 'k']\n"
        "sys.exit(main())"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | {"TMPDIR": str(folder)}, **pipes
    )


@pytest.mark.parametrize("status", [0, 1, 3])
def test_a_verdict_is_the_status(status, tmp_path):
    process = start(f"print('said'); return {status}", tmp_path)
    assert (process.communicate(), process.returncode) == (("said\n", ""), status)


@pytest.mark.parametrize(
    "ending",
    [
        "ctypes.CDLL(None).exit(1)",
        "os._exit(0)",
        "os.kill(os.getpid(), 9)",
        "sys.exit(1)",
        "raise MemoryError",
    ],
)
def test_a_librarys_own_ending_is_an_error_and_leaves_nothing(ending, tmp_path):
    process = start(f"tempfile.mkdtemp(); {ending}", tmp_path)
    _, complaint = process.communicate()
    assert (process.returncode, complaint.count("\n"), os.listdir(tmp_path)) == (2, 1, [])
    assert complaint.startswith("lava: error: ")


BUSY = (
    "with written_whole('k'), thread_pool(1) as pool: "
    "pool.submit(lambda: print(flush=True) or time.sleep(600)).result()"
)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_waits_for_no_thread(number, tmp_path):
    process = start(BUSY, tmp_path)
    process.stdout.readline()
    process.send_signal(number)
    assert process.communicate(timeout=120)[1] == "lava: interrupted\n"
    assert (process.returncode, os.listdir(tmp_path)) == (128 + number, [])


def test_the_work_ends_with_a_killed_command(tmp_path):
    process = start(BUSY, tmp_path)
    process.stdout.readline()
    process.kill()
    assert process.communicate(timeout=120)[1] == "lava: interrupted\n"
    assert not list(tmp_path.glob(".*"))
