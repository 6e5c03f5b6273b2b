"""The symbols that spell the stamp and the time.

Time passes in ticks. At each tick one group of blocks takes its next symbol and holds it for a whole
beat, so the picture changes slowly, as codecs like, yet every frame tells its time to a tick.
"""

import hmac

import numpy as np
from jaxtyping import Float, Int

from lava_jax.errors import LavaError
from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key, derive

VERSION = 1
TICK = 0.011  # seconds; shares no short period with a common frame rate, so frames act as a vernier
GROUPS = 33  # also the ticks in a beat
SYMBOLS = 256  # also the beats in a cycle
CYCLE = GROUPS * SYMBOLS  # ticks
CLOCK_GROUPS = np.arange(0, GROUPS, 3)
DATA_GROUPS = np.setdiff1d(np.arange(GROUPS), CLOCK_GROUPS)
TAG_BYTES, BODY_BYTES = 4, 7
PAYLOAD_BYTES = TAG_BYTES + BODY_BYTES
_LEAD = 0.0005  # seconds; keeps timestamps in whole milliseconds off the edge of a tick


def _first_tick(key: Key, stamp: Stamp) -> int:
    """Each file starts elsewhere in the cycle, so that even the clock's symbols belong to the file."""
    return GROUPS + int.from_bytes(derive(key, f"picture/1/start/{stamp.file_id}", 4), "little") % CYCLE


def to_ticks(key: Key, stamp: Stamp, seconds: Float[np.ndarray, "*frames"]) -> Float[np.ndarray, "*frames"]:
    return (seconds + _LEAD) / TICK + _first_tick(key, stamp)


def to_seconds(key: Key, stamp: Stamp, ticks: Float[np.ndarray, "*frames"]) -> Float[np.ndarray, "*frames"]:
    return (ticks - _first_tick(key, stamp)) * TICK - _LEAD


def beats(ticks: Float[np.ndarray, "frames"]) -> Float[np.ndarray, "frames groups"]:
    """Each group's count of beats. The fraction is how far it is into its present symbol."""
    return (ticks[:, None] - np.arange(GROUPS)) / GROUPS


def byte_index(beat: Int[np.ndarray, "frames groups"]) -> Int[np.ndarray, "frames data_groups"]:
    """Which byte each data group carries. They take turns, so no part of the picture is essential."""
    return (np.arange(len(DATA_GROUPS)) + beat[:, DATA_GROUPS] % SYMBOLS) % PAYLOAD_BYTES


def symbols(key: Key, stamp: Stamp, ticks: Float[np.ndarray, "frames"]) -> Int[np.ndarray, "frames groups"]:
    beat = np.floor(beats(ticks)).astype(np.int64)
    cycles, which = np.unique(beat[:, DATA_GROUPS] // SYMBOLS, return_inverse=True)
    payloads = np.array([list(seal(key, stamp, cycle)) for cycle in cycles.tolist()])
    beat[:, DATA_GROUPS] += payloads[which, byte_index(beat)]
    return beat % SYMBOLS


def seal(key: Key, stamp: Stamp, cycle: int) -> bytes:
    """A tag, then the body enciphered under that tag: another file or cycle changes every byte."""
    flags = VERSION << 2 | stamp.has_picture << 1 | stamp.has_sound
    body = bytes([flags]) + stamp.file_id.to_bytes(4, "little") + (cycle % 65536).to_bytes(2, "little")
    tag = _tag(key, body)
    return tag + _cipher(key, tag, body)


def opened(key: Key, payload: bytes) -> tuple[bytes, bytes, bytes]:
    """The tag that a payload claims, the tag that is due, and its body."""
    tag = payload[:TAG_BYTES]
    body = _cipher(key, tag, payload[TAG_BYTES:])
    return tag, _tag(key, body), body


def unseal(key: Key, payload: bytes) -> tuple[Stamp, int] | None:
    """The stamp and the cycle, if this key sealed them."""
    claimed, due, body = opened(key, payload)
    if not hmac.compare_digest(claimed, due):
        return None
    if body[0] >> 2 != VERSION:
        raise LavaError(f"the picture mark has format {body[0] >> 2}; upgrade lava-jax to read it")
    stamp = Stamp(int.from_bytes(body[1:5], "little"), bool(body[0] & 2), bool(body[0] & 1))
    return stamp, int.from_bytes(body[5:], "little")


def _tag(key: Key, body: bytes) -> bytes:
    return derive(key, f"picture/1/tag/{body.hex()}", TAG_BYTES)


def _cipher(key: Key, tag: bytes, body: bytes) -> bytes:
    pad = derive(key, f"picture/1/pad/{tag.hex()}", BODY_BYTES)
    return bytes(a ^ b for a, b in zip(body, pad, strict=True))
