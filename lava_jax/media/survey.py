"""Read a file's packets without decoding them: how long it is, and whether it is whole."""

import os
import struct
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from av.container import InputContainer
from jaxtyping import Float

from lava_jax.media import decode
from lava_jax.media.source import check_length, open_container
from lava_jax.media.tracks import Span

_MATROSKA_OVERHEAD = 256  # bytes that can lie between two blocks: headers of a cluster and a group
_SEGMENT = bytes.fromhex("18538067")


@dataclass(frozen=True)
class Survey:
    """Times are stored timestamps, in seconds.

    Attributes:
        times: By stream, when each packet that is meant to be shown starts, in rising order.
        breaks_off: Whether the file is shorter than it says.
        skipped: Stretches over which the demuxer skipped damaged data without a word.
    """

    times: dict[int, Float[np.ndarray, "packets"]]
    breaks_off: bool
    skipped: tuple[Span, ...]


def survey(path: Path) -> Survey:
    """Raises a `LavaError` past the limit on length. Packets decide that: headers can be far off."""
    with open_container(path) as container:
        times = {stream.index: array("d") for stream in container.streams}
        ticks = {stream.index: float(stream.time_base or 0) for stream in container.streams}
        resyncs, resets = "matroska" in container.format.name, decode.clock_may_reset(container)
        skipped, failed = [], False
        position, latest, end, played = None, 0.0, 0.0, dict.fromkeys(times, 0.0)
        for packet in decode.packets(container):
            if packet is None:
                failed = True
                continue
            if packet.is_discard:
                continue
            index, own = packet.stream_index, times[packet.stream_index]
            stamp = packet.dts if packet.pts is None or decode.counts_frames(container) else packet.pts
            length = (packet.duration or 0) * ticks[index]
            time = stamp * ticks[index] if stamp is not None else own[-1] + length if own else 0.0
            if own and packet.stream.type in ("video", "audio"):
                step = time - own[-1]
                played[index] += 0 if resets and abs(step) > decode.CLOCK_RESET else step
                check_length(path, played[index])
            own.append(time)
            if resyncs and packet.pos is not None:
                if position and packet.pos - position > _MATROSKA_OVERHEAD and _is_pause(own):
                    skipped.append((min(latest, own[-2]), time))
                position, latest = max(position or 0, packet.pos) + packet.size, time
            end = max(end, time + length)
        short = failed or _ends_early(container, end) or _lacks_bytes(path, container.format.name)
    return Survey({index: np.sort(values) for index, values in times.items()}, short, tuple(skipped))


def _is_pause(times: "array[float]") -> bool:
    """Whether the last packet comes far later than those before it would suggest, reordering aside."""
    recent = np.sort(times[-17:-1])
    return len(recent) > 1 and times[-1] - recent[-1] > 0.02 + 2.5 * np.median(np.diff(recent))


def _ends_early(container: InputContainer, end: float) -> bool:
    """For formats that state a duration and no size."""
    name = container.format.name
    # Only an MP3 with a header that counts its frames states the encoder's delay.
    exact = name in ("flac", "flv", "wv", "tta", "ape") or (name == "mp3" and bool(container.start_time))
    return exact and end < (container.duration or 0) / 1e6 - (0.5 if name == "flv" else 0.05)


def _lacks_bytes(path: Path, format: str) -> bool:
    with path.open("rb") as file:
        size, head = os.fstat(file.fileno()).st_size, file.read(256)
        if "mp4" in format:
            return _boxes_end(file, size) > size
        if head[:4] in (b"RIFF", b"FORM"):
            declared = int.from_bytes(head[4:8], "little" if head[:4] == b"RIFF" else "big")
            return size + 1 < declared < 0x7FFF_0000  # programs that write to a pipe state a huge size
        if "matroska" in format and (at := head.find(_SEGMENT) + 4) > 3 and at + 8 <= len(head):
            width = 9 - head[at].bit_length()
            unknown = (1 << 7 * width) - 1
            declared = int.from_bytes(head[at : at + width]) & unknown
            return declared != unknown and at + width + declared > size
        file.seek(max(0, size - 65_536))
        tail = file.read()
    if format == "mpegts":  # the last packet starts one packet before the end
        return not any(
            tail[-packet::-step][:3] == b"GGG" for packet, step in ((188, 188), (188, 192), (204, 204))
        )
    if format == "ogg":  # the last page is flagged as such, and is complete
        page = tail[tail.rfind(b"OggS\0") :]
        return len(page) < 27 or not page[5] & 4 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
    return False


def _boxes_end(file: BinaryIO, size: int) -> int:
    """Where the top-level boxes of an MP4 say that it ends. Cameras may append trailers of their own."""
    position = 0
    while position + 16 <= size:
        file.seek(position)
        length, kind, long_length = struct.unpack(">I4sQ", file.read(16))
        length = long_length if length == 1 else length
        if length < 8 or (position + length > size and kind not in (b"mdat", b"moof", b"moov")):
            return size
        position += length
    return position
