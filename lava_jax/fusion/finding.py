"""What every fusion returns."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lava_jax.scores.evidence import Evidence


class _Fields(NamedTuple):
    probability: Float[Array, "*clips frames"]
    visual: Float[Array, "*clips frames"]
    audio: Float[Array, "*clips frames"]
    known: Bool[Array, "*clips frames"]
    visual_lost: Float[Array, "*clips"]
    audio_lost: Float[Array, "*clips"]
    offset: Float[Array, "*clips"]


class Finding(_Fields):
    """A fusion's answer, on the picture's timeline: a named tuple of seven fields, with `path` beside them.

    Attributes:
        probability: That the frame is forged. 0 where `known` is False.
        visual: That its picture is forged.
        audio: That its sound is forged.
        known: Whether the frame had evidence to judge by.
        visual_lost: That the picture's mark is unreadable as a whole, or has no evidence at all.
        audio_lost: The same for the sound.
        offset: Seconds by which the sound was moved back, or their median if they vary; NaN where the
            aligner abstained.
        path: The same per frame, and `offset` throughout unless it is set with `_replace`.
    """

    @property
    def path(self) -> Any:
        if "path" in vars(self) or not hasattr(self.probability, "shape") or self.offset is None:
            return vars(self).get("path", self.offset)
        return jnp.asarray(self.offset, float)[..., None] + jnp.zeros(self.probability.shape)

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        kept = {} if "offset" in changes else vars(self)  # a path does not outlast its offset
        path = {"path": changes.pop("path")} if "path" in changes else kept
        vars(finding := super()._replace(**changes)).update(path)
        return finding


jax.tree_util.register_pytree_with_keys(
    Finding,
    lambda self: ([(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in (*self._fields, "path")], None),
    lambda _, leaves: Finding(*leaves[:-1])._replace(path=leaves[-1]),  # type: ignore[index]
)
jax.export.register_pytree_node_serialization(
    Finding,
    serialized_name="lava_jax:Finding",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)


class Fusion(Protocol):
    """Any function from evidence to a finding."""

    def __call__(self, evidence: Evidence, /) -> Finding: ...
