from dataclasses import replace

import numpy as np
import pytest

import lava_jax as lava
from lava_jax import marks
from lava_jax.channels.routes import CHANNELS, Step
from lava_jax.config import find_config, load_config
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.marks.picture.features import CONDITION, Features
from lava_jax.training import recordings
from lava_jax.training.examples import cached
from lava_jax.training.settings import Marks, Training


def test_the_shipped_configs_name_only_what_the_catalogues_hold():
    paths = [
        path for path in find_config("marks").parent.glob("*.toml") if 'task = "marks"' in path.read_text()
    ]
    choices = [recordings.Choices.of(load_config(Training, path).marks) for path in paths]
    assert len(choices) > 5 and any(
        "any_video_codec" in each.entries for one in choices for each in one.channels
    )


def test_examples_are_kept_until_a_plug_in_changes_and_an_earlier_runs_count_too(tmp_path):
    def examples(value, folder="first", earlier=None):
        def make(number, rng):
            made.append(number)
            return [{"x": np.array(value)}]

        step = lava.plugin(Step.on_sound(lambda clip, rng, value=value: clip.sound * value))
        kept = cached([0, 1], make, tmp_path / folder, 0, [CHANNELS.parse(step)], earlier)
        return [[int(one["x"]) for one in own] for _, own in kept]

    made = []
    assert examples(1) == examples(1) == [[1], [1]] and made == [0, 1]
    assert examples(2, "second") == [[2], [2]] and examples(3, "second", tmp_path / "first") == [
        [1, 3],
        [1, 3],
    ]


def test_a_recording_is_varied_in_eight_ways_that_keep_the_truth_in_place():
    cover = np.zeros((8, 36, 36), np.float32)
    cover[:, 2:8, 12:16] = 1
    blocks = cover[:, ::2, ::2]
    seen = Features(*[np.zeros(8)] * 11)._replace(condition=np.zeros((8, CONDITION)), stale=blocks)
    one, ways = recordings.Recording.of(seen, cover), set()
    for seed in range(48):
        other = one.varied(np.random.default_rng(seed))
        place = other.features.stale[0]
        assert (other.cover[0, ::2, ::2] == place).all() and (other.forgery[0] == place).all()
        assert not other.untouched[0][place > 0].any()
        ways.add(place.tobytes())
    assert len(ways) == 8


@pytest.mark.parametrize(("level", "least", "most"), [(22, 0.6, 0.9), (200, 0.99, 1.01)])
def test_holes_weaken_the_mark_on_dark_ground_alone(level, least, most):
    clip = synthetic_clip(0, 1.28, 144, 144)
    frames = np.full_like(clip.frames, level)

    def power(holes):
        """Of the detail on the plain ground, which is all the mark's."""
        settings = Marks(
            sides=(144,), looks=("plain",), channels=("clean",), copies=1, holes=holes, edit="none"
        )
        rng, model = np.random.default_rng(0), marks.load_marks()[0]
        (one,) = recordings._recorded(
            model, replace(clip, frames=frames), rng, 32, settings, recordings.Choices.of(settings)
        )
        return one["table"][:, -6:-2, 2:-2, 1:9].var((0, 1, 2), float).sum()

    assert least < power(True) / power(False) < most
