import pytest

from lava_jax import LavaError
from lava_jax.files import written_whole


def test_the_name_appears_only_with_the_whole_file(tmp_path):
    with written_whole(tmp_path / "out.txt") as draft:
        draft.write_text("new")
        assert not (tmp_path / "out.txt").exists()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.txt", "new")]


@pytest.mark.parametrize(
    ("failure", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space"), LavaError)]
)
def test_a_failure_leaves_the_old_file_alone(tmp_path, failure, raised):
    (tmp_path / "out.txt").write_text("old")
    with pytest.raises(raised), written_whole(tmp_path / "out.txt") as draft:
        draft.write_text("half")
        raise failure
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(LavaError, match="exists"), written_whole(tmp_path / "out.txt", overwrite=False):
        (tmp_path / "out.txt").write_text("theirs")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]
