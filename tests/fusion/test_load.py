import jax
import numpy as np
import pytest

from lava_jax.errors import LavaError
from lava_jax.fusion import Params
from lava_jax.fusion.default import DefaultFusion
from lava_jax.fusion.load import FILE_NAME, SHIPPED, load_fusion
from lava_jax.weights import save_weights
from tests.bucket import bucket  # noqa: F401


def test_weights_come_back_as_saved(tmp_path):
    fusion = DefaultFusion.new(seed=3)
    save_weights(tmp_path / FILE_NAME, "default", fusion)
    jax.tree.map(np.testing.assert_array_equal, load_fusion(tmp_path), fusion)
    assert SHIPPED.stat().st_size < 2_000_000


def test_a_run_in_a_bucket_loads(bucket):  # noqa: F811
    save_weights(f"{bucket}/run/{FILE_NAME}", "paper", Params(0.25, 2.0, 0.5))
    assert load_fusion(f"{bucket}/run").params == (0.25, 2.0, 0.5)
    with pytest.raises(LavaError, match="no fusion"):
        load_fusion(f"{bucket}/other")


def test_settings_change_a_tuned_paper_fusion(tmp_path):
    save_weights(tmp_path / FILE_NAME, "paper", Params(0.25, 2.0, 0.5))
    assert load_fusion(str(tmp_path), window=4, tau=None).params == (0.25, 4.0, 0.5)
    assert load_fusion("paper").params == Params()


@pytest.mark.parametrize(
    ("source", "changes", "words"),
    [
        ("defualt", {}, "no fusion"),
        ("", {}, "no fusion"),
        ("default", {"tau": 0.2}, "--fusion paper"),
        ("paper", {"tau": 2}, "between 0 and 1"),
        ("paper", {"window": -1}, "0 frames or more"),
        ("paper", {"temperature": 0}, "above 0"),
    ],
)
def test_bad_requests_are_named(source, changes, words):
    with pytest.raises(LavaError, match=words):
        load_fusion(source, **changes)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: None, "finished training run"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(SHIPPED.read_bytes()[:9000]), "damaged"),
        (lambda path: np.savez(path, visual=[0.0]), "damaged"),
        (lambda path: np.savez(path, format=1, kind="paper", tau=np.array([{}])), "damaged"),
        (lambda path: np.savez(path, format=2), "upgrade"),
        (lambda path: np.savez(path, format=1, kind="other"), "upgrade"),
        (lambda path: save_weights(path, "paper", Params(tau=np.nan)), "not finite"),
        (lambda path: save_weights(path, "default", DefaultFusion.new()._replace(gate=[1.0])), "'gate'"),
    ],
)
def test_bad_files_are_named(tmp_path, write, words):
    write(tmp_path / FILE_NAME)
    with pytest.raises(LavaError, match=words):
        load_fusion(tmp_path)
