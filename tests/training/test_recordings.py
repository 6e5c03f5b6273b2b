import numpy as np

import lava_jax as lava
from lava_jax.channels.routes import CHANNELS, Step
from lava_jax.config import find_config, load_config
from lava_jax.marks.picture.features import CONDITION, Features
from lava_jax.training import recordings
from lava_jax.training.examples import cached
from lava_jax.training.settings import Training


def test_the_shipped_configs_name_only_what_the_catalogues_hold():
    paths = [
        path for path in find_config("marks").parent.glob("*.toml") if 'task = "marks"' in path.read_text()
    ]
    choices = [recordings.Choices.of(load_config(Training, path).marks) for path in paths]
    assert len(choices) == 4 and any(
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
    one, ways = recordings.Recording.of(seen, cover, 0 * cover), set()
    for seed in range(48):
        other = one.varied(np.random.default_rng(seed))
        place = other.features.stale[0]
        assert (other.cover[0, ::2, ::2] == place).all() and (other.forgery[0] == place).all()
        assert not other.untouched[0][place > 0].any()
        ways.add(place.tobytes())
    assert len(ways) == 8


def test_a_recording_with_an_overlay_is_only_mirrored_and_the_overlay_hides_a_forgery():
    cover, overlay = np.zeros((2, 8, 36, 36), np.float32)
    cover[:, 20:32, 4:12], overlay[:, 28:32, :20] = 1, 1
    seen = Features(*[np.zeros(8)] * 11)._replace(condition=np.zeros((8, CONDITION)))
    one = recordings.Recording.of(seen, cover, overlay)
    assert np.flatnonzero(one.forgery[0].any(1)).tolist() == [10, 11, 12, 13]
    assert one.unaltered[0, 14, 9] and not one.untouched[0, 14, 9]
    ways = {one.varied(np.random.default_rng(seed)).overlay.tobytes() for seed in range(16)}
    assert ways == {one.overlay.tobytes(), one.overlay[..., ::-1].tobytes()}


def test_a_record_of_a_run_that_names_holes_still_loads(tmp_path):
    (path := tmp_path / "config.toml").write_text(
        'format = 1\ntask = "marks"\n[marks]\nholes = false\ncopies = 7'
    )
    assert load_config(Training, path).marks.copies == 7
