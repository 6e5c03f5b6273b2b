"""Format 1 of the picture mark: its grid, its transform, its code and its keyed pattern.

docs/picture-mark.md specifies them. A change to any constant here orphans every marked video.
"""

import functools
import hmac
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lava_jax.errors import LavaError
from lava_jax.marks.interface import Stamp
from lava_jax.marks.key import Key, derive, uniform
from lava_jax.media.pixels import area_means

VERSION = 1
LUMA = (0.299, 0.587, 0.114)  # of red, green and blue, unless a file names other weights

SHORT_SIDE = 18  # blocks; relative to the picture, so that rescaling keeps the grid
_LONGEST = 72
SAMPLES = 8  # per block and axis, on the canvas to which every frame is averaged
ORDERS = 3  # the lowest frequencies per axis; codecs keep little else

STEP = 6.7  # grey levels between a carrier's lattice points, at strength 1
STRENGTHS = (0.5, 2.0)
CARRIERS = 2
_PILOT_SHARE = 12  # one block in so many
# How much of each coefficient a spreading vector may hold. None of the mean, so brightness is harmless.
_SPREAD = np.array([0, 1, 0.25, 1, 0.6, 0.15, 0.25, 0.15, 0.05], np.float32)

# At each tick one group of blocks takes its next symbol and holds it for a whole beat, so the picture
# changes slowly, as codecs like, yet every frame tells its time to a tick.
TICK = 0.011  # seconds; shares no short period with a common frame rate, so frames act as a vernier
GROUPS = 33  # also the ticks in a beat
SYMBOLS = 256  # also the beats in a cycle
CYCLE = GROUPS * SYMBOLS  # ticks
CLOCK_GROUPS = np.arange(0, GROUPS, 3)
DATA_GROUPS = np.setdiff1d(np.arange(GROUPS), CLOCK_GROUPS)
TAG_BYTES, BODY_BYTES = 4, 7
PAYLOAD_BYTES = TAG_BYTES + BODY_BYTES
_LEAD = 0.0005  # seconds; keeps timestamps in whole milliseconds off the edge of a tick


class Grid(NamedTuple):
    rows: int
    columns: int

    @classmethod
    def nearest(cls, aspect: float) -> tuple[Self, Self]:
        """The grid for this display aspect, and the one that a slight rescaling could have given."""
        pairs = min(max(aspect, 1 / aspect) * SHORT_SIDE, _LONGEST) / 2
        first = int(pairs + 0.5)
        second = first + 1 if pairs > first or 2 * first == SHORT_SIDE else first - 1
        one, other = (
            cls(SHORT_SIDE, 2 * n) if aspect >= 1 else cls(2 * n, SHORT_SIDE) for n in (first, second)
        )
        return one, other

    @property
    def canvas(self) -> tuple[int, int]:
        return self.rows * SAMPLES, self.columns * SAMPLES


@functools.cache
def basis(blocks: int) -> Float[np.ndarray, "functions samples"]:
    """A lapped transform (the MDCT): windowed cosines that overlap, so that no block edge shows."""
    block, order = np.arange(blocks)[:, None, None], np.arange(ORDERS)[:, None]
    u = (np.arange(blocks * SAMPLES) + 0.5) / SAMPLES - block
    window = np.where(abs(u - 0.5) < 1, np.sin(np.pi * (u + 0.5) / 2), 0)
    window[0, 0, : SAMPLES // 2] = window[-1, 0, -SAMPLES // 2 :] = 1
    functions = np.sqrt(2) * window * np.cos(np.pi * (order + 0.5) * u)
    # The outer blocks have no neighbour to cancel against: left alone, they would respond to brightness.
    for outer in (0, -1):
        level = window[outer, 0] ** 2 / np.sum(window[outer, 0] ** 2)
        functions[outer] -= functions[outer].sum(1, keepdims=True) * level
        functions[outer, 0] = SAMPLES * level
    return functions.reshape(blocks * ORDERS, -1).astype(np.float32)


def analyse(canvas: Float[Array, "*frames height width"]) -> Float[Array, "*frames rows columns 9"]:
    """Each block's coefficients, in grey levels rms. The first is its mean level."""
    *frames, height, width = canvas.shape
    rows, columns = height // SAMPLES, width // SAMPLES
    coefficients = basis(rows) @ (canvas @ basis(columns).T) / SAMPLES**2
    by_block = jnp.swapaxes(coefficients.reshape(*frames, rows, ORDERS, columns, ORDERS), -2, -3)
    return by_block.reshape(*frames, rows, columns, ORDERS**2)


def synthesise(coefficients: Float[Array, "rows columns 9"]) -> Float[Array, "height width"]:
    rows, columns, _ = coefficients.shape
    by_axis = jnp.swapaxes(coefficients.reshape(rows, columns, ORDERS, ORDERS), 1, 2)
    return basis(rows).T @ by_axis.reshape(rows * ORDERS, columns * ORDERS) @ basis(columns)


def shrunk(
    planes: Float[Array, "*planes height width"], size: tuple[int, ...]
) -> Float[Array, "*planes _ _"]:
    """Averaged by area to `size`."""
    down, across = map(area_means, size, planes.shape[-2:])
    # Two products are several times faster on a CPU than a reduction over strided axes.
    return jnp.matmul(down, jnp.matmul(planes, across.T))


def _first_tick(key: Key, stamp: Stamp) -> int:
    """Each file starts elsewhere in the cycle, so that even the clock's symbols belong to the file."""
    return GROUPS + int.from_bytes(derive(key, f"picture/1/start/{stamp.file_id}", 4), "little") % CYCLE


def to_ticks(key: Key, stamp: Stamp, seconds: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return (seconds + _LEAD) / TICK + _first_tick(key, stamp)


def to_seconds(key: Key, stamp: Stamp, ticks: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return (ticks - _first_tick(key, stamp)) * TICK - _LEAD


def beats(ticks: Float[np.ndarray, "frames"]) -> Float[np.ndarray, "frames groups"]:
    """Each group's count of beats. The fraction is how far it is into its present symbol."""
    return (ticks[:, None] - np.arange(GROUPS)) / GROUPS


def byte_index(beat: Int[np.ndarray, "frames groups"]) -> Int[np.ndarray, "frames data_groups"]:
    """Which byte each data group carries. They take turns, so no part of the picture is essential."""
    return (np.arange(len(DATA_GROUPS)) + beat[:, DATA_GROUPS] % SYMBOLS) % PAYLOAD_BYTES


def symbols(key: Key, stamp: Stamp, ticks: Float[np.ndarray, "frames"]) -> Int[np.ndarray, "frames groups"]:
    beat = np.floor(beats(ticks)).astype(np.int64)
    cycles = beat[:, DATA_GROUPS] // SYMBOLS
    payloads = np.array([list(seal(key, stamp, cycle)) for cycle in range(cycles.min(), cycles.max() + 1)])
    beat[:, DATA_GROUPS] += payloads[cycles - cycles.min(), byte_index(beat)]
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


class DitherBook(NamedTuple):
    """What the key decides for all files, so that it alone finds the stamp and the time.

    Attributes:
        static: Each block's first spreading vector, of length 1.
        group: Which symbol of the code the block carries.
        dithers: For each symbol, the lattice's shift in steps: of that carrier, then of the mean level.
        pilot_step: The lattice step of the mean level in the few pilot blocks, which show whether the
            picture's brightness was changed; 0 elsewhere.
    """

    static: Float[np.ndarray, "rows columns 9"]
    group: Int[np.ndarray, "rows columns"]
    dithers: Float[np.ndarray, "rows columns symbols 2"]
    pilot_step: Float[np.ndarray, "rows columns"]


class PicturePattern(NamedTuple):
    """What the key decides for some frames of one file. It is as secret as the key.

    Attributes:
        static: As in the `DitherBook`, and so is `pilot_step`.
        varying: The second spreading vector, at right angles to the first. A forger can learn the static
            one from a long still shot; this one is new for each file and beat.
        dither: Of the static carrier, the varying one, and the mean level.
        age: The share of a beat since the block's symbol changed.
        times: Seconds since the first of these frames, on the clock of the file as marked.
    """

    static: Float[Array | np.ndarray, "rows columns 9"]
    pilot_step: Float[Array | np.ndarray, "rows columns"]
    varying: Float[Array | np.ndarray, "frames rows columns 9"]
    dither: Float[Array | np.ndarray, "frames rows columns 3"]
    age: Float[Array | np.ndarray, "frames rows columns"]
    times: Float[Array | np.ndarray, "frames"]

    @property
    def grid(self) -> Grid:
        return Grid(*self.pilot_step.shape)

    @property
    def vectors(self) -> Float[Array, "frames rows columns 9 3"]:
        """What each dither applies to. The mean level's vector is all zeros except in the pilots."""
        level = (self.pilot_step > 0)[..., None] & (np.arange(ORDERS**2) == 0)
        return jnp.stack(jnp.broadcast_arrays(self.static, self.varying, level.astype(np.float32)), -1)


@functools.lru_cache(maxsize=16)
def dither_book(key: Key, grid: Grid) -> DitherBook:
    def rank(name: str) -> np.ndarray:
        return _draw(key, grid, name).argsort(axis=None, kind="stable").argsort().reshape(grid)

    return DitherBook(
        static=_unit((_draw(key, grid, "lasting", len(_SPREAD)) - 0.5) * _SPREAD),
        group=(rank("groups") % GROUPS).astype(np.int32),
        dithers=_draw(key, grid, "dithers", SYMBOLS, 2),
        pilot_step=np.where(rank("witnesses") % _PILOT_SHARE == 0, 4 + 3 * _draw(key, grid, "steps"), 0),
    )


def pattern_at(key: Key, grid: Grid, stamp: Stamp, times: Float[np.ndarray, "frames"]) -> PicturePattern:
    """`times` are seconds on the clock of the file as marked."""
    book, (row, column), ticks = (
        dither_book(key, grid),
        np.indices(grid, sparse=True),
        to_ticks(key, stamp, times),
    )
    beat, age = np.divmod(beats(ticks), 1)
    distinct, which = np.unique(beat.astype(np.int64), return_inverse=True)
    by_beat = np.stack([_varying(key, grid, stamp.file_id, each) for each in distinct.tolist()])
    varying = by_beat[which.reshape(-1, GROUPS)[:, book.group], row, column]
    shared = book.dithers[row, column, symbols(key, stamp, ticks)[:, book.group]]
    dither = np.stack([shared[..., 0], varying[..., -1], shared[..., 1]], -1)
    clock = age.astype(np.float32)[:, book.group], (times - times[0]).astype(np.float32)
    return PicturePattern(book.static, book.pilot_step, varying[..., :-1], dither, *clock)


@functools.lru_cache(maxsize=8)
def _varying(key: Key, grid: Grid, file_id: int, beat: int) -> Float[np.ndarray, "rows columns 10"]:
    """The spreading vector, and then its dither."""
    drawn = _draw(key, grid, f"fleeting/{file_id}/{beat}", len(_SPREAD) + 1)
    vector, static = (drawn[..., :-1] - 0.5) * _SPREAD, dither_book(key, grid).static
    vector -= np.sum(vector * static, axis=-1, keepdims=True) * static
    return np.concatenate([_unit(vector), drawn[..., -1:]], -1)


def _draw(key: Key, grid: Grid, name: str, *shape: int) -> Float[np.ndarray, "rows columns *shape"]:
    return uniform(key, f"picture/1/{grid.rows}x{grid.columns}/{name}", *grid, *shape)


def _unit(vectors: Float[np.ndarray, "*blocks 9"]) -> Float[np.ndarray, "*blocks 9"]:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
