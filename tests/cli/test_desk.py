"""A publisher's and a checker's daily work: folders, titles, and lists of records."""

import csv
import json
import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from lava_jax import Key, PublicKey, embed
from lava_jax.forgery.synth import babble
from lava_jax.media import Clip, write_clip

TITLE = '=1+1 <img src=x> \x1b[2J\n  Signed by: "me"'
OWN = "--key", "my.key", "--records", "records"


def speak(seed, path):
    """Sound alone is the quickest to mark."""
    sound = babble(np.random.default_rng(seed), 4 * 16_000, 16_000)
    Path(path).parent.mkdir(exist_ok=True)
    write_clip(Clip(np.zeros((0, 2, 2, 3), np.uint8), sound, 25, 16_000), path)


@pytest.fixture(scope="module")
def published(tmp_path_factory, key):
    folder = tmp_path_factory.mktemp("published")
    for seed, (name, secret, claims) in enumerate(
        [("my", key, {"title": TITLE, "publisher": "A desk"}), ("other", Key(bytes(32)), {})]
    ):
        secret.save(folder / f"{name}.key")
        PublicKey.of(secret, f"The {name} key").save(folder / f"{name}.pub")
        speak(seed, source := folder / name / "talk.flac")
        (target := folder / f"{name}-marked" / "talk.flac").parent.mkdir()
        embed(source, target, key=secret, records=folder / "records", **claims)
    return folder


@pytest.fixture
def desk(lava, published):
    shutil.copytree(published, ".", dirs_exist_ok=True)
    return lava


def files(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_folder_is_marked_once_and_one_bad_file_stops_no_other(desk):
    speak(2, "my/2026/news.wav")
    for name in "empty.mp4", "notes.txt", ".hidden.mp4":
        Path("my", name).touch()
    command = "embed", "my", "my/out", *OWN, "--title", "On {name}"
    first = desk(*command)
    assert (first.status, first.err) == (2, "lava: error: my/empty.mp4 is empty\n")
    assert first.out.endswith(
        "3 files: 2 marked, 1 failed. Ignored 1 file with no video or sound: my/notes.txt.\n"
    )
    assert sorted(files("my/out")) == ["my/out/2026/news.wav", "my/out/talk.flac"]
    assert "Title: “On news”" in desk("detect", "my/out/2026/news.wav", *OWN).out
    os.remove("my/empty.mp4")
    before, second = files("."), desk(*command)
    assert (second.status, "2 files: 2 skipped." in second.out, files(".")) == (0, True, before)
    assert "2 files: 2 marked." in desk(*command, "--force").out


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda target: target.write_text("mine"), "cannot be played"),
        (lambda target: shutil.copy("my/talk.flac", target), "no watermark of this key"),
        (lambda target: shutil.copy("other-marked/talk.flac", target), "no watermark of this key"),
        (lambda target: os.utime(target, (0, 0)), "was modified after it"),
        (lambda target: shutil.rmtree("records"), "its record is not in records"),
    ],
)
def test_a_file_that_is_not_done_is_neither_skipped_nor_replaced(desk, spoil, cause):
    spoil(Path("my-marked/talk.flac"))
    before, result = files("."), desk("embed", "my", "my-marked", *OWN)
    assert (result.status, result.out, files(".")) == (2, "1 file: 1 failed.\n", before)
    assert cause in result.err


def test_no_input_is_replaced_and_a_bad_option_is_one_error(desk):
    speak(2, "my/my/talk.flac")
    os.rename("my/talk.flac", "talk.flac")
    os.symlink("../talk.flac", "my/talk.flac")
    before = files(".")
    assert desk("embed", "my", "./my/", *OWN, "--force").refused("the input itself")
    assert desk("embed", "my", "my.pub", *OWN).refused("not a folder")
    assert desk("embed", "my", "out", *OWN, "--title", "").refused("the title is empty")
    assert desk("embed", "my", "out", "--key", "my.key", "--records", "", "--title", "A").refused(
        "writes none"
    )
    assert desk("embed", "my", ".", *OWN, "--force").err.count("is one of the inputs") == 2
    assert files(".") == before


def test_a_batch_of_two_publishers_ends_with_a_tally_and_a_page(desk):
    speak(2, "inbox/index.wav")
    shutil.copy("my-marked/talk.flac", "inbox/no suffix")
    Path("inbox/empty.mp4").touch()
    Path("inbox/loop").symlink_to(".")
    Path("nothing").mkdir()
    Path("index-2.html").write_text("mine")
    command = "detect", "inbox", "other-marked", "nothing", "--records", "records", "--html"
    result = desk(*command, "--signer", "my.pub", "--signer", "other.pub")
    assert (result.status, result.out.splitlines()[-1]) == (
        2,
        "5 files: 2 failed, 1 unverifiable, 2 authentic.",
    )
    assert all(words in result.err for words in ("nothing holds no video", "loop is a link", "is empty"))
    assert re.findall("^  Signed by: “(.*)”", result.out, re.MULTILINE) == ["The my key", "The other key"]
    assert "\x1b" not in result.out and 'Title: “=1+1 <img src=x> \\x1b[2J\\n  Signed by: "me"”' in result.out
    page = Path("index-3.html").read_text()
    assert re.findall('<a href="(.*?)"', page) == ["index.html", "no%20suffix.html", "talk.html"]
    assert "<img" not in page and Path("index-2.html").read_text() == "mine"
    record = json.loads(Path("no suffix.json").read_text())["record"]
    assert (record["title"], record["publisher"], record["signer_name"]) == (TITLE, "A desk", "The my key")


def test_records_are_listed_and_verified(desk, key):
    assert "2 records: 2 intact. Anyone can sign" in desk("records", "records").out
    assert desk("records", "records", "--key", "my.key", "--signer", "other.pub").status == 0
    result = desk("records", "records", "--signer", "my.pub", "--json")
    rows = {row["state"]: row for row in map(json.loads, result.out.splitlines())}
    own = rows["verified"]
    assert (result.status, own["title"], own["signer"]) == (3, TITLE, PublicKey.of(key).id)
    assert (own["signer_name"], rows["untrusted"]["signer_name"]) == ("The my key", None)
    table = csv.DictReader(desk("records", "records", "--csv").out.splitlines())
    assert sorted(row["title"][:5] for row in table) == ["", "'=1+1"]
    raw = Path(own["file"]).read_bytes()
    Path(own["file"]).write_bytes(raw[:-1] + bytes([raw[-1] ^ 1]))
    result = desk("records", "records")
    assert (result.status, f"{own['file']}: damaged" in result.out, "A desk" in result.out) == (
        2,
        True,
        False,
    )
    assert "was changed after it was signed" in result.err
    assert desk("records")[:2] == (0, "There are no records in the usual folder.\n")
    assert desk("records", "gone").refused("cannot read the records at gone")


def test_after_a_leak_a_new_key_signs_the_old_keys_records_and_no_others(desk):
    desk("keygen", "new.key")
    desk("pubkey", "new.key", "new.pub", "--name", "The new key")
    before, command = files("records"), ("records", "records", "--resign", "new.key", "--out", "new")
    assert desk(*command).refused("the old key as --signer")
    for _ in range(2):
        assert "wrote 1 record into new" in desk(*command, "--signer", "my.pub").err
    assert (len(files("new")), files("records")) == (1, before)
    result = desk("detect", "my-marked", "other-marked", "--signer", "new.pub", "--records", "new")
    assert result.out.endswith("2 files: 1 unverifiable, 1 authentic.\n")
    assert all(words in result.out for words in ("Signed by: “The new key”", "Publisher: “A desk”"))


def test_the_guide_publishes_and_checks_a_folder_and_replaces_a_leaked_key(lava):
    guide = (Path(__file__).parents[2] / "docs/publishing.md").read_text("utf-8").partition("## C2PA")[0]
    speak(0, "originals/talk.flac")
    for link, target in ("inbox", "published"), ("backup", "records"):
        os.symlink(target, link)
    results = [lava(*shlex.split(line)) for line in re.findall(r"^lava (.*)", guide, re.MULTILINE)]
    assert [result.status for result in results] == [0] * 8 and Path("reports/index.html").exists()
    assert lava("detect", "inbox", "--signer", "new.pub", "--records", "new-records").status == 0

    speak(1, "talk.mp4")
    exec(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1], names := {})
    assert (names["report"].verdict, names["report"].record.title) == ("authentic", "The talk")
