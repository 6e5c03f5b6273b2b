"""Find an encoder that works, by trying them."""

import io
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import av
from av.container import OutputContainer

from lava_jax.errors import LavaError


class Encoder(NamedTuple):
    """One of FFmpeg's encoders, attributes for its context, and its own options."""

    name: str
    settings: Mapping[str, Any]
    options: Mapping[str, str]

    def add_to(self, output: OutputContainer) -> Any:
        stream = output.add_stream(self.name, time_base=self.settings["time_base"])
        for setting, value in self.settings.items():
            setattr(stream.codec_context, setting, value)
        stream.codec_context.options = dict(self.options)
        return stream


def add_first(output: OutputContainer, encoders: Iterable[Encoder], what: str) -> Any:
    """A stream with the first encoder that both opens and suits the container.

    Only they know all that they refuse, and a stream once added cannot be removed: so try in memory.
    """
    muxer = output.format.name
    for encoder in encoders:
        trial = av.open(io.BytesIO(), "w", format=muxer)
        try:
            stream = encoder.add_to(trial)
            stream.codec_context.open()
            if muxer != "mxf" or stream.type == "video":  # it takes no sound without a picture
                trial.start_encoding()
        except (av.FFmpegError, ValueError):
            continue
        finally:
            with suppress(av.FFmpegError):  # some muxers object to an empty file
                trial.close()
        return encoder.add_to(output)
    raise LavaError(f"{muxer} cannot hold {what} with these codecs; try .mkv")


def packet_time(packet: av.Packet) -> float:
    ticks = packet.dts if packet.dts is not None else packet.pts
    return float("-inf") if ticks is None else float(ticks * packet.time_base)
