"""The evidence that every fusion reads."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float


class Channel(NamedTuple):
    """One track's evidence, per frame of the picture. NaN is missing evidence.

    Attributes:
        score: In [0, 1]; 1 means that the mark is absent.
        log_ratio: log p(frame | absent) − log p(frame | present) from a mark that knows its own
            statistics and has shown that it is readable. All NaN for any other detector.
    """

    score: Float[Array, "*clips frames"]
    log_ratio: Float[Array, "*clips frames"]


class Evidence(NamedTuple):
    """Both tracks of one clip, or of a padded batch.

    Attributes:
        where: False on padding.
        offset: Seconds by which `audio` still lags `visual`: 0 once the marks' own time codes have
            aligned them, NaN when the fusion has to estimate it.
    """

    visual: Channel
    audio: Channel
    where: Bool[Array, "*clips frames"]
    fps: Float[Array, "*clips"]
    offset: Float[Array, "*clips"]
