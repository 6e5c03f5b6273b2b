"""Read a file's packets without decoding them: how long it is, and whether it is whole."""

from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from av.container import InputContainer
from jaxtyping import Float

from lava_jax.media import decode
from lava_jax.media.source import check_length, open_container
from lava_jax.media.structure import structure
from lava_jax.media.tracks import Span


@dataclass(frozen=True)
class Survey:
    """Times are stored timestamps, in seconds.

    Attributes:
        times: By stream, when each packet that is meant to be shown starts, in rising order.
        breaks_off: Whether the file is shorter than it says.
        skipped: The first stretch over which the demuxer skipped damaged data, if any.
    """

    times: dict[int, Float[np.ndarray, "packets"]]
    breaks_off: bool
    skipped: Span | None


def survey(path: Path) -> Survey:
    """Raises a `LavaError` past the limit on length. Packets decide that: headers can be far off."""
    with open_container(path) as container:
        truncated, broken_at = structure(path, container.format.name)
        times = {stream.index: array("d") for stream in container.streams}
        ticks = {stream.index: float(stream.time_base or 0) for stream in container.streams}
        resets, counted = decode.clock_may_reset(container), decode.counts_frames(container)
        played, end = dict.fromkeys(times, 0.0), 0.0
        before_fault, after_fault = 0.0, None
        for packet in decode.packets(container):
            truncated |= packet is None
            if packet is None or packet.is_discard:
                continue
            index, own = packet.stream_index, times[packet.stream_index]
            stamp = packet.dts if packet.pts is None or counted else packet.pts
            length = (packet.duration or 0) * ticks[index]
            time = stamp * ticks[index] if stamp is not None else own[-1] + length if own else 0.0
            if own and packet.stream.type in ("video", "audio"):
                step = time - own[-1]
                played[index] += 0 if resets and abs(step) > decode.CLOCK_RESET else step
                check_length(path, played[index])
            own.append(time)
            end = max(end, time + length)
            if broken_at is None or (packet.pos or 0) < broken_at:
                before_fault = time
            elif after_fault is None:
                after_fault = time
        resumes = after_fault if after_fault is not None else (container.duration or 0) / 1e6
        skipped = None if broken_at is None else (before_fault, max(before_fault, resumes))
        truncated |= _ends_early(container, end)
    return Survey({index: np.sort(values) for index, values in times.items()}, truncated, skipped)


def _ends_early(container: InputContainer, end: float) -> bool:
    """For formats that state a duration and no size."""
    name = container.format.name
    # Only an MP3 with a header that counts its frames states the encoder's delay.
    exact = name in ("flac", "flv", "wv", "tta", "ape") or (name == "mp3" and bool(container.start_time))
    return exact and end < (container.duration or 0) / 1e6 - (0.5 if name == "flv" else 0.05)
