"""The mark before shaping: four layers of keyed ±1 chips. docs/sound-mark.md specifies them."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int

from lava_jax.marks.interface import FILE_ID_BITS, Stamp
from lava_jax.marks.key import Key, derive

VERSION = 1
RATE = 16_000  # chips per second of marked time
PERIOD = 4096  # chips after which the pilot repeats and the time code counts on
SLOT = 2048  # chips that one loudness flag describes
FLAG_DELAYS = (-8, 8)  # a slot's flag is carried this many slots away, out of reach of a muted word
SYMBOL_BITS = 10
ALPHABET = 1 << SYMBOL_BITS
WORD_SYMBOLS = 4
MODULI = (1021, 1019)  # the period's number is sent modulo each: 74 hours
SYMBOLS = WORD_SYMBOLS + len(MODULI)

# Shares of the mark's power.
PILOT_SHARE, SYMBOL_SHARE, SEAL_SHARE, FLAG_SHARE = 0.12, 0.05, 0.48, 0.05
KNOWN_SHARE = PILOT_SHARE + SYMBOLS * SYMBOL_SHARE + SEAL_SHARE

_BLOCK = 16_384  # chips per label of an endless stream

Chips = Callable[[int, int], Float[np.ndarray, "count"]]  # (start, count) -> values


def word_of(stamp: Stamp, version: int = VERSION) -> int:
    """The 40 bits that every period repeats."""
    return stamp.file_id | (stamp.has_picture | stamp.has_sound << 1 | version << 2) << FILE_ID_BITS


def stamp_of(word: int) -> Stamp:
    flags, file_id = divmod(word, 1 << FILE_ID_BITS)
    return Stamp(file_id, bool(flags & 1), bool(flags & 2))


def version_of(word: int) -> int:
    return word >> FILE_ID_BITS + 2


def walsh(rows: Int[np.ndarray, "*rows"]) -> Float[np.ndarray, "*rows alphabet"]:
    """Rows of the Sylvester–Hadamard matrix."""
    shared = np.asarray(rows, np.uint16)[..., None] & np.arange(ALPHABET, dtype=np.uint16)
    return 1 - 2 * (np.bitwise_count(shared) & 1).astype(np.float32)


class Patterns:
    """Every chip that one key gives."""

    def __init__(self, key: Key) -> None:
        self._key = key
        self._block = lru_cache(maxsize=128)(lambda label: self._signs(label, _BLOCK))
        self.pilot = self._signs("sound/pilot", PERIOD)
        self.carriers = self._signs("sound/carriers", SYMBOLS * PERIOD).reshape(SYMBOLS, PERIOD)

    def seal(self, word: int) -> Chips:
        """The layer that belongs to one file and never repeats: the only proof of presence."""
        return self._stream(f"sound/seal/{word:010x}")

    def known(self, word: int) -> Chips:
        """The layers that the word settles, which are all but the flags, with unit variance."""

        def chips(start: int, count: int) -> Float[np.ndarray, "count"]:
            periods = np.arange(start // PERIOD, (start + count - 1) // PERIOD + 1)
            fixed = [np.full_like(periods, word >> SYMBOL_BITS * i) % ALPHABET for i in range(WORD_SYMBOLS)]
            symbols = np.stack(fixed + [periods % modulus for modulus in MODULI], axis=1)
            message = (np.tile(walsh(symbols), PERIOD // ALPHABET) * self.carriers).sum(axis=1)
            periodic = (PILOT_SHARE**0.5 * self.pilot + SYMBOL_SHARE**0.5 * message).ravel()
            seal = SEAL_SHARE**0.5 * self.seal(word)(start, count)
            return (periodic[start % PERIOD :][:count] + seal) / KNOWN_SHARE**0.5

        return chips

    def flag_carrier(self, word: int, copy: int) -> Chips:
        return self._stream(f"sound/flag{copy}/{word:010x}")

    def pilot_chips(self, start: int, count: int) -> Float[np.ndarray, "count"]:
        return np.resize(np.roll(self.pilot, -start), count)

    def mark(
        self, word: int, audible: Bool[np.ndarray, "slots"], start: int, count: int
    ) -> Float[np.ndarray, "count"]:
        """All layers together, with unit variance."""
        chips = KNOWN_SHARE**0.5 * self.known(word)(start, count)
        signs = np.where(np.pad(audible, 1), np.float32(1), np.float32(-1))
        for copy, delay in enumerate(FLAG_DELAYS):
            flags = signs.take((start + np.arange(count)) // SLOT - delay + 1, mode="clip")
            chips += FLAG_SHARE**0.5 * flags * self.flag_carrier(word, copy)(start, count)
        return chips

    def _stream(self, name: str) -> Chips:
        def chips(start: int, count: int) -> Float[np.ndarray, "count"]:
            blocks = range(start // _BLOCK, (start + count - 1) // _BLOCK + 1)
            return np.concatenate([self._block(f"{name}/{n}") for n in blocks])[start % _BLOCK :][:count]

        return chips

    def _signs(self, label: str, count: int) -> Float[np.ndarray, "count"]:
        bits = np.unpackbits(np.frombuffer(derive(self._key, label, count // 8), np.uint8), bitorder="little")
        return 1 - 2 * bits.astype(np.float32)
