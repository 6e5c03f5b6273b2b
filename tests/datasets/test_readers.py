import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lava_jax.data.readers import READERS, generated, list_sources
from lava_jax.data.splits import THROUGHOUT, Entry, split_sources
from lava_jax.errors import LavaError
from lava_jax.plugins import plugin

SHARES = {"validation": 0.25, "test": 0.75}
TABLE = """source,target1,target2,method,category,type,race,gender,path,
id00076,-,-,real,A,RealVideo-RealAudio,Asian (East),men,00109.mp4,FakeAVCeleb/RealVideo-RealAudio/Asian (East)/men/id00076
id00076,fake.mp4,-,rtvc,B,RealVideo-FakeAudio,Asian (East),men,00109_fake.mp4,FakeAVCeleb/RealVideo-FakeAudio/Asian (East)/men/id00076
id00076,id00166,-,fsgan,C,FakeVideo-RealAudio,Asian (East),men,00109_id00166_Ab.mp4,FakeAVCeleb/FakeVideo-RealAudio/Asian (East)/men/id00076
id00076,id00166,faceswap,wav2lip,D,FakeVideo-FakeAudio,Asian (East),men,00109_id00166_faceswap_id00173_wavtolip.mp4,FakeAVCeleb/FakeVideo-FakeAudio/Asian (East)/men/id00076
id00076,id00166,faceswap,wav2lip,D,FakeVideo-FakeAudio,Asian (East),men,00109_id00166_faceswap_id00173_wavtolip.mp4,FakeAVCeleb/FakeVideo-FakeAudio/Asian (East)/men/id00076
"""  # noqa: E501


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content if isinstance(content, str) else json.dumps(content))


def lavdf(file, original=None, periods=(), video=False, audio=False):
    fields = {"fake_periods": periods, "modify_video": video, "modify_audio": audio}
    return {"file": file, "original": original, "split": file.split("/")[0], **fields}


@pytest.mark.parametrize("table", ["metadata.json", "metadata.min.json"])
def test_lavdf(tmp_path, table):
    records = [
        lavdf("dev/1.mp4"),
        lavdf("dev/2.mp4", "dev/1.mp4", [[1, 1.5]], audio=True),
        lavdf("test/3.mp4"),
        lavdf("test/4.mp4", "dev/1.mp4", [[1, 2]], video=True),
        lavdf("train/5.mp4"),
    ]
    write(tmp_path, {table: records})
    real, fake, other, *_ = sources = list_sources("lavdf", tmp_path)
    assert real.path == fake.path == str(tmp_path / "dev/1.mp4")
    assert (fake.fake.visual, fake.fake.audio, real.fake.audio) == ((), ((1, 1.5),), ())
    splits, left_out = split_sources(sources, SHARES)
    assert (set(splits["validation"]), splits["test"]) == ({real, fake}, [other])
    assert "another split" in left_out["test/4.mp4"] and "share is 0" in left_out["train/5.mp4"]


@pytest.mark.parametrize("both", ["both_modified", "both-modified"])
def test_avdeepfake1m(tmp_path, both):
    real = {"file": "id01/v/1/real.mp4", "original": "VoxCeleb2/dev/mp4/id01/v/1.mp4", "modify_type": "real"}
    fake = {
        "file": "id01/v/1/fake.mp4",
        "original": real["file"],
        "modify_type": both,
        "fake_segments": [[1, 3]],
    }
    fake |= {"visual_fake_segments": [[1, 2]], "audio_fake_segments": [[2, 3]]}
    voice = {**fake, "file": "id01/w/1/voice.mp4", "original": None, "modify_type": "audio_modified"}
    write(tmp_path, {"train_metadata.json": [real, fake], "val_metadata/id01/w/1/voice.json": voice})
    write(tmp_path, {"train/.keep": "", "val/.keep": "", "test/test_files.txt": "0.mp4"})
    fake, real, voice = list_sources("avdeepfake1m", tmp_path)
    assert fake.path == real.path == str(tmp_path / "train/id01/v/1/real.mp4")
    assert (fake.fake.visual, fake.fake.audio, voice.fake.visual) == (((1, 2),), ((2, 3),), ())
    assert voice.path == str(tmp_path / "val/id01/w/1/real.mp4")
    assert real.group == voice.group == "id01"


@pytest.mark.parametrize(
    "raw",
    [
        TABLE.encode(),
        TABLE.replace("path,", "filename,path").replace("FakeAVCeleb/", "/data/FakeAVCeleb_v1.2/").encode(),
        TABLE.replace(",", ";").replace("\n", "\r\n").replace("/", "\\").encode("utf-16"),
        "".join(f"{i},{line}\n" for i, line in enumerate(TABLE.splitlines())).encode(),
    ],
    ids=["original", "renamed", "spreadsheet", "indexed"],
)
def test_fakeavceleb(tmp_path, raw):
    (tmp_path / "meta_data.csv").write_bytes(raw)
    sources = list_sources("fakeavceleb", tmp_path, left_out := {})
    assert list(left_out) == [sources[0].name]
    assert {s.path for s in sources} == {
        str(tmp_path / "RealVideo-RealAudio/Asian (East)/men/id00076/00109.mp4")
    }
    assert [(s.fake.visual, s.fake.audio, s.donors) for s in sources] == [
        (THROUGHOUT, THROUGHOUT, ("id00166", "id00173")),
        (THROUGHOUT, (), ("id00166",)),
        ((), THROUGHOUT, ()),
        ((), (), ()),
    ]


def test_fakeavceleb_loses_no_clip_and_shares_no_donor(tmp_path):
    """As in the real table, swaps stay within circles of speakers, and the target columns hold scraps."""
    rows = []
    for n in range(40):
        speaker, face, voice = (f"id{n // 4 * 4 + (n + step) % 4:05}" for step in range(3))
        kinds = [("-,-", "A", "1"), ("fake.mp4,-", "B", "1_fake"), ("0.mp4,-", "C", "1_0")]
        kinds += [(f"{face},faceswap", "D", f"1_{face}_faceswap_{voice}"), ("2,-", "D", f"1_2_{voice}")]
        rows += [f"{speaker},{t},m,{c},t,r,men,{name}.mp4,X/{c}/r/men/{speaker}" for t, c, name in kinds]
    write(tmp_path, {"meta_data.csv": "\n".join(rows)})
    splits, left_out = split_sources(list_sources("fakeavceleb", tmp_path), SHARES)
    assert not left_out and all({s.name[0] for s in split} == set("ABCD") for split in splits.values())
    validation, test = ({*re.findall(r"id\d{5}", str([s.name for s in split]))} for split in splits.values())
    assert not validation & test


def test_avdeepfake1m_plus_plus(tmp_path):
    def record(file, kind="real", original=None):
        return {"file": file, "modify_type": kind, "original": original, "fake_segments": [[1, 2]]}

    vox, talk, silent = "vox_celeb_2/id01/v/1", "lrs3/talk/1", "silent_videos/subject_17_abc_vid_2_6"
    records = [
        record(f"{talk}/fake_p1.mp4", "both_modified", f"{talk}/fake.mp4"),
        record(f"{silent}/fake.mp4", "visual_modified", f"{silent}/real.mp4"),
        record(f"{vox}/fake_p1.mp4", "audio_modified", f"{vox}/real.mp4"),
        record(f"{vox}/real_p1.mp4", original=f"{vox}/real.mp4"),
    ]
    write(tmp_path, {"val_metadata.json": records, f"val/val/{vox}/real_p1.mp4": "", "testA/0.mp4": ""})
    write(tmp_path, {"train_metadata.json": records[:1]})
    sources = list_sources("avdeepfake1m", tmp_path, left_out := {})
    assert [(s.group, s.path.removeprefix(f"{tmp_path}/val/val/")) for s in sources] == [
        ("lrs3/talk", f"{talk}/real.mp4"),
        ("silent_videos/subject_17", f"{silent}/real.mp4"),
        *[("id01", f"{vox}/real_p1.mp4")] * 2,
    ]
    assert list(left_out.values()) == ["there is no folder train", "it has no labels"]


def test_voxceleb2(tmp_path):
    names = [
        "dev/mp4/id00012/a/00001.mp4",
        "dev/mp4/id00012/b/00001.mp4",
        "test/id00017/c/00001.mp4",
        "trailer.mp4",
    ]
    write(tmp_path, {**dict.fromkeys(names, ""), "vox2_meta.csv": "VoxCeleb2 ID ,Set \nid00012 ,dev \n"})
    sources = list_sources("voxceleb2", tmp_path, left_out := {})
    assert [s.group for s in sources] == ["id00012", "id00012", "id00017"] and list(left_out) == names[3:]


def test_a_folder_keeps_speakers_and_copies_together(tmp_path):
    files = {
        "ann/1.mp4": "1",
        "ann/deep/2.MOV": "2",
        "x.webm": "3",
        "y.mkv": "3",
        "._x.webm": "",
        "notes.txt": "",
    }
    write(tmp_path / "all", files)
    (tmp_path / "all/ann/loop").symlink_to(tmp_path)
    sources = list_sources("folder", tmp_path)
    assert [(s.group, *s.donors) for s in sources] == [("ann",), ("ann",), ("x.webm",), ("y.mkv", "x.webm")]


@pytest.mark.parametrize("dataset", READERS)
def test_a_wrong_folder_says_what_was_expected(tmp_path, dataset):
    for root in tmp_path, tmp_path / "missing":
        with pytest.raises(LavaError) as error:
            list_sources(dataset, root)
        assert READERS[dataset][1] in str(error.value)


@pytest.mark.parametrize(
    "content, message",
    [
        ("[{", "not valid JSON"),
        ([{"file": "a"}], "record 1 lacks the field 'original'"),
        ([lavdf("dev/1.mp4"), 7], "record 2 is malformed"),
        ([lavdf("dev/1.mp4", periods=[[2, 1]])], "not .start, end. pairs"),
        ([lavdf("val/1.mp4")], "split is 'val'"),
        ([lavdf("dev/1.mp4", video="false")], "modify_video is 'false'"),
    ],
)
def test_damaged_metadata_names_the_record(tmp_path, content, message):
    write(tmp_path, {"metadata.json": content})
    with pytest.raises(LavaError, match=message):
        list_sources("lavdf", tmp_path)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.lists(st.sampled_from("abcdefghijklmn"), min_size=1, max_size=2), min_size=1),
    st.integers(0, 9),
)
def test_splits_share_no_speaker(casts, limit):
    sources = [Entry(str(index), None, cast[0], tuple(cast[1:])) for index, cast in enumerate(casts)]
    splits, left_out = split_sources(sources, {"train": 0.5, "validation": 0.2, "test": 0.3}, limit=limit)
    speakers = [
        {name for source in split for name in (source.group, *source.donors)} for split in splits.values()
    ]
    assert sum(map(len, speakers)) == len(set().union(*speakers))
    assert sum(map(len, splits.values())) <= (limit or len(sources))
    assert limit or sum(map(len, splits.values())) + len(left_out) == len(sources)


def test_a_donor_needs_no_clips_where_the_dataset_names_the_splits():
    entry = Entry("a", "a.mp4", "ann", donors=("bob",), split="test")
    assert split_sources([entry], SHARES) == ({"validation": [], "test": [entry]}, {})


def test_a_readers_unknown_split_is_refused(tmp_path):
    reader = plugin(lambda root: [Entry("a", "a.mp4", "ann", split="val")])
    with pytest.raises(LavaError, match="a has the split 'val'"):
        list_sources(reader, tmp_path)


def test_splits_follow_their_shares_and_the_seed():
    assert [len(split) for split in split_sources(generated(12), SHARES)[0].values()] == [3, 9]
    assert [len(split) for split in split_sources(generated(99), SHARES, limit=2)[0].values()] == [1, 1]
    assert split_sources(generated(12), SHARES) == split_sources(generated(12)[::-1], SHARES)
    assert split_sources(generated(12), SHARES) != split_sources(generated(12), SHARES, seed=1)
