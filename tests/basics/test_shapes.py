"""The run-time shape checks are on, or a wrong annotation would pass unseen."""

import sys

import jaxtyping
import numpy as np
import pytest
from jaxtyping import Float, TypeCheckError

from lava_jax.scores.facts import Facts
from tests.shapes import arrays_only


@pytest.mark.skipif(sys.version_info >= (3, 15), reason="the import hook of jaxtyping fails there")
def test_the_package_is_checked():
    with pytest.raises(TypeCheckError):
        Facts(np.zeros(3), 1.0, path=np.zeros(4))


def test_closures_that_share_a_check_stay_apart():
    def first(count):
        @jaxtyping.jaxtyped(typechecker=arrays_only)
        def take(values: Float[np.ndarray, "frames"]) -> Float[np.ndarray, "frames"]:
            return values[:count]

        return take

    three, two = first(3), first(2)
    assert len(three(np.zeros(3))) == 3
    with pytest.raises(TypeCheckError, match="return value"):
        two(np.zeros(3))
