"""The small copy of a picture that a record holds: upright H.264 in an MP4, which browsers play."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
import numpy as np
from jaxtyping import UInt8

from lava_jax.media import Frame, PictureTrack, pixels
from lava_jax.media.containers import CONTAINERS, writing
from lava_jax.media.encode import REPEATABLE_X264, Encoder, picture_packets

PIXELS = 320 * 180  # whatever the shape, so that every copy costs the same to keep and to compare
_SIDES = 16, 1024
_SHORTEST_FRAME = 0.0155  # seconds: 60 a second, with rounded timestamps
_TICK = Fraction(1, 24_000)  # MP4 gives a frame 31 bits of these, and one may be held for a day
# Tuning for the eye would invent texture, and move the error to where a comparison looks.
_X264 = {"preset": "medium", "tune": "psnr", "crf": "19", "maxrate": "150k", "bufsize": "300k"}
_X264["x264-params"] = f"{REPEATABLE_X264}:vbv-init=0.8"


def size_for(aspect: float, area: float = PIXELS) -> tuple[int, int]:
    """An even height and width of about this shape and area."""
    sides = np.clip([math.sqrt(area / aspect), math.sqrt(area * aspect)], *_SIDES)
    return 2 * round(sides[0] / 2), 2 * round(sides[1] / 2)


def shrunk(
    frame: Frame, height: int, width: int, layout: str = "yuv444p"
) -> tuple[UInt8[np.ndarray, "_rows _columns"], ...]:
    """The planes of the upright picture at this size, as 8-bit YUV of limited range."""
    image = av.VideoFrame(frame.image.width, frame.image.height, frame.image.format.name)
    rows, columns = (width, height) if frame.turns % 2 else (height, width)
    ranges = {"src_color_range": pixels.levels(frame.image), "dst_color_range": "MPEG"}
    small = pixels.convert(
        pixels.fill(image, frame.planes), format=layout, height=rows, width=columns, **ranges
    )
    flipped = (plane[:, ::-1] if frame.mirrored else plane for plane in pixels.planes(small))
    return tuple(np.rot90(plane, frame.turns) for plane in flipped)


def write(track: PictureTrack, path: Path) -> None:
    """Write the copy in one pass, at about 155 kbit/s at most. Its time 0 is `track.start`."""
    height, width = size_for(track.aspect)  # a smaller one would be compared with its errors enlarged
    frames = iter(track)
    first = next(frames)

    def images() -> Iterator[tuple[float, av.VideoFrame]]:
        last = -math.inf
        for frame in chain([first], frames):
            if frame.time - last >= _SHORTEST_FRAME:
                image, last = av.VideoFrame(width, height, "yuv444p"), frame.time
                image.time_base, image.duration = _TICK, round(frame.duration / _TICK)
                yield frame.time - track.start, pixels.fill(image, shrunk(frame, height, width))

    settings = {tag: getattr(first.image, tag) for tag in pixels.COLOUR_TAGS}
    settings |= {"width": width, "height": height, "pix_fmt": "yuv420p", "time_base": _TICK}
    settings |= {"framerate": Fraction(min(track.fps, 60)).limit_denominator(1001), "thread_count": 1}
    with writing(path, CONTAINERS[".mp4"], path) as output:
        stream = Encoder("libx264", settings, _X264).add_to(output)
        output.start_encoding()
        for packet in picture_packets(stream, images()):
            output.mux(packet)
