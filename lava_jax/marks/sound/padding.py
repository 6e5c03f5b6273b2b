"""A video that is encoded in pieces gains the sound encoder's priming and padding at each join.

The sound's clock steps back there, as at an insertion. But nothing was removed, and nothing can be heard.
"""

import numpy as np
from scipy import ndimage

from lava_jax.marks.sound.format import RATE, Signal

_LONGEST = 0.2 * RATE  # samples: three frames of AAC at 16 kHz
_SLACK, _AROUND = RATE // 25, RATE // 10  # samples by which a join may be misplaced, and that set the level
_QUIET = 0.1  # of the power on its louder side


def is_padding(sound: Signal, first: float, last: float, added: float) -> bool:
    """Whether `added` samples, inserted between the samples `first` and `last`, are brief and silent."""
    if not 2 <= added <= _LONGEST or last - first > 2 * _LONGEST:
        return False
    start, count = round(min(first, last)) - _SLACK, round(abs(last - first)) + 2 * _SLACK
    power = np.square(sound(start - _AROUND, count + 2 * _AROUND)).mean(axis=0, dtype=float)
    # A codec smears its neighbours into both ends of the silence.
    quietest = ndimage.uniform_filter1d(power, round(added / 2))[_AROUND:-_AROUND].min()
    return bool(quietest <= _QUIET * max(power[:_AROUND].mean(), power[-_AROUND:].mean()))
