import contextlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lava_jax.config import dump_config, find_config, load_config
from lava_jax.errors import LavaError
from lava_jax.evaluation.settings import Evaluation


@dataclass(frozen=True)
class Optimiser:
    learning_rate: float = 0.1
    steps: int = 10

    def __post_init__(self):
        if self.steps < 1:
            raise ValueError("steps must be 1 or more")


@dataclass(frozen=True)
class Run:
    name: str = "run"
    smoke: bool = False
    kind: Literal["paper", "learned"] = "paper"
    limit: int | None = 3
    offset: Literal["none", "true"] | None = None
    channels: tuple[str, ...] = ()
    size: tuple[int, int] = (1, 1)
    weights: dict[str, float] = field(default_factory=dict)
    optimiser: Optimiser = Optimiser(steps=99)
    stages: tuple[Optimiser, ...] = ()


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "run.toml"

    def load(text, *overrides):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(Run, path, overrides)

    return load


def test_a_table_changes_only_the_keys_it_names(load):
    assert load("[optimiser]\nlearning_rate = 1") == Run(optimiser=Optimiser(1.0, 99))


@pytest.mark.parametrize(
    "text",
    [
        'format = 1\nsmoke = true\nkind = "learned"\n[optimiser]\nlearning_rate = 0.5'.encode("utf-16"),
        "# café\r\nSmoke = True\r\nKIND = Learned\r\n\r\n[Optimiser]\r\nlearning-rate = 0,5 # ok".encode(
            "cp1252"
        ),
        "\ufeffsmoke = yes\nkind = “learned”\noptimiser.learning_rate = '0.5'",
    ],
)
def test_configs_as_people_save_them(load, text):
    assert load(text) == Run(smoke=True, kind="learned", optimiser=Optimiser(0.5, 99))


def test_set_overrides_any_key(load):
    changes = ["name=007", "limit=none", "channels=a,b", "size=[2,3]", "weights.x=2", "stages.0.steps=1e3"]
    tables = {"x": 2.0}, Optimiser(0.1, 5), (Optimiser(0.1, 1000),)
    expected = Run("007", True, "paper", None, None, ("a", "b"), (2, 3), *tables)
    assert load("[[stages]]\nsteps = 2", *changes, "OPTIMISER.steps=5", "smoke=true") == expected


def test_a_list_is_not_split_inside_brackets(load):
    assert load("", "channels=vf(hue=s=0,unsharp),b").channels == ("vf(hue=s=0,unsharp)", "b")


def test_none_is_a_choice_where_there_is_one_and_else_no_setting(load):
    assert load("format = 1\noffset = 'none'\nlimit = 'none'") == Run(offset="none", limit=None)
    assert load("offset = 'true'", "offset=none").offset == "none"
    assert load("offset = 'true'", "offset=null").offset is None


def test_an_evaluation_recorded_in_format_1_keeps_its_unset_offsets(tmp_path):
    written = """format = 1
        tables.t = { conditions = ["scores"], methods = ["m"], metrics = ["ap"], submission = "none" }
        methods.m = { use = "default", timing = "none", offset = "none" }
        paper.temperature = "none"
    """
    (tmp_path / "typed.toml").write_text(written)
    (tmp_path / "recorded.toml").write_text(written + 'versions.lava-jax = "0.1.0"')
    typed, recorded = (load_config(Evaluation, tmp_path / f"{name}.toml") for name in ("typed", "recorded"))
    assert (typed.methods["m"].offset, recorded.methods["m"].offset) == ("none", None)
    assert recorded.methods["m"].timing is recorded.paper.temperature is None
    (tmp_path / "again.toml").write_text(dump_config(replace(recorded, methods=typed.methods)))
    assert load_config(Evaluation, tmp_path / "again.toml").methods == typed.methods


def test_settings_start_from_an_object_and_are_checked_like_a_file():
    start = Run(limit=np.int64(4), weights={"x": 1}, stages=(Optimiser(0.5),))
    changed = load_config(Run, start, {"stages.0.steps": 2, "weights.y": "3", "optimiser.learning_rate": 1})
    assert changed == replace(
        start, weights={"x": 1, "y": 3}, optimiser=Optimiser(1, 99), stages=(Optimiser(0.5, 2),)
    )
    assert start.weights == {"x": 1}
    with pytest.raises(LavaError, match="Run: kind cannot be 'lerned'; did you mean learned"):
        load_config(Run, Run(kind="lerned"))


@pytest.mark.parametrize(
    ("text", "override", "message"),
    [
        ("[optimiser]\nlerning_rate = 1", None, "did you mean optimiser.learning_rate"),
        ("steps = 1", None, "did you mean optimiser.steps"),
        ("", "optimizer.steps=1", "did you mean optimiser"),
        ("", "smoke", "NAME=VALUE"),
        ("", "stages.3.steps=1", "stages"),
        ("format = 3", None, "upgrade lava-jax"),
        ("kind = 'lerned'", None, "did you mean learned"),
        ("limit = 1.5", None, "in limit, Expected `int"),
        ("limit = true", None, "in limit, Expected `int"),
        ("limit = 1,000", None, "ambiguous"),
        ("optimiser.learning_rate = nan", None, "must be a number"),
        ("optimiser.steps = 0", None, "steps must be 1 or more"),
        ("size = [1]", None, "2 values"),
        ("smoke = true\nSmoke = false", None, "twice"),
        ("smoke = true\nsmoke = false", None, "line 2"),
        ("name = 'café'".encode("cp1252"), None, "UTF-8"),
    ],
)
def test_a_bad_config_names_the_cause(load, text, override, message):
    with pytest.raises(LavaError, match=message):
        load(text, *filter(None, [override]))


words = st.text(st.characters(codec="utf-8", exclude_characters="\ufffd\ufeff"))
numbers = st.floats(-1e300, 1e300)
optimisers = st.builds(Optimiser, numbers, st.integers(1, 2**70))


@given(
    st.builds(
        Run,
        name=words,
        limit=st.none() | st.integers(),
        offset=st.sampled_from([None, "none", "true"]),
        channels=st.lists(words).map(tuple),
        weights=st.dictionaries(words, numbers),
        optimiser=optimisers,
        stages=st.lists(optimisers, max_size=2).map(tuple),
    )
)
def test_a_dump_loads_back(load, config):
    assert load(dump_config(config)) == config


names = st.sampled_from([*Run.__dataclass_fields__, "format", "optimiser.steps", "stages.0", "name.x"])
values = st.text("[]{}\"',.=-_ #1e0an\\", max_size=8) | st.text(max_size=4)
lines = st.lists(st.tuples(names, values).map("=".join), max_size=3)


@given(lines | st.binary(), lines)
def test_any_input_gives_a_config_or_a_clear_error(load, text, overrides):
    with contextlib.suppress(LavaError):
        assert isinstance(load(text if isinstance(text, bytes) else "\n".join(text), *overrides), Run)


def test_shipped_configs_are_found_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert find_config("configs/learned_fusion.toml").samefile(find_config("learned_fusion"))
    with pytest.raises(LavaError, match="did you mean learned_fusion"):
        find_config("learnt_fusion.toml")
    Path("learned_fusion.toml").touch()
    assert find_config("learned_fusion.toml") == Path("learned_fusion.toml")
