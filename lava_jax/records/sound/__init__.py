"""The sound of a received file against a record's copy. See docs/method.md.

`copy` makes that copy. `align` finds each moment's place in it, `pairing` lays the two sounds' `spectra` side
by side, and `model` weighs their differences. Song, or a quiet voice under steady noise, may be called an
overlay or an alteration. Music that repeats can be recognised in another part of the same piece.
"""

from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from lava_jax.compiling import quick_jit
from lava_jax.marks.interface import Overlay, Reading
from lava_jax.marks.sound.format import RATE
from lava_jax.media import SoundTrack
from lava_jax.policy import POLICY
from lava_jax.records.sound.model import CONTEXT, LEAST, Profile, SoundComparison
from lava_jax.records.sound.pairing import Pairing, paired
from lava_jax.records.sound.spectra import LEFT, RIGHT, STEP, spectra
from lava_jax.sync.edits import edges
from lava_jax.sync.path import Moves, best_path
from lava_jax.weights import filled, read_weights

__all__ = ["SoundComparison", "compare", "load"]

_SHIPPED = Path(__file__).with_name("sound_comparison.npz")
_BLOCK = 512  # steps: the one shape that is compiled
_LENGTHS = (6, 8, 12, 16, 24, 32, 48, 64)  # steps of a planted word
_WORD = 0.7  # seconds; a longer reach confirms nothing, or noise all over would excuse a fake
_BLUR = 2  # steps that a real word's soft edges take from it
_BED = Moves(jump=60.0)  # nats that a bed of music needs
_MASKED = -0.3  # the most that a step takes from them

_weigh = quick_jit(SoundComparison.log_ratio)


@cache
def load(path: Path = _SHIPPED) -> SoundComparison:
    """The shipped weights, or those that `lava train sound_comparison` left."""
    arrays = read_weights(path, "a sound comparison")[1]
    return filled(SoundComparison.new(overlays="threshold" in arrays), arrays, path)


def compare(
    received: SoundTrack,
    original: SoundTrack,
    mark: Reading | None = None,
    *,
    model: SoundComparison | None = None,
) -> Reading:
    """How each 20 ms of `received` differs from `original`, whose clock is that of the file as marked.

    `found` is False for another sound, and None where the original is too quiet or steady to be recognised.
    `mark`, the watermark's reading of `received`, only shortens the search.
    """
    model = model or load()
    with paired(received, original, mark) as pairing:
        times = received.start + np.arange(pairing.count) * STEP / RATE
        if pairing.found is False:
            return Reading(times, np.ones(len(times), np.float32), found=False)
        (view, profile), (edits, _, _, padding) = pairing.channel, pairing.alignment
        blocks = (
            start + np.arange(-CONTEXT, _BLOCK - CONTEXT)
            for start in range(0, len(times), _BLOCK - 2 * CONTEXT)
        )
        parts = [_weigh(model, pairing.pair(steps.clip(0, len(times) - 1)), profile) for steps in blocks]
        ratios, beds = np.hstack([np.asarray(part)[:, CONTEXT:-CONTEXT] for part in parts])[:, : len(times)]
        reach = _reach(model, pairing, profile)
    for start, end in [*received.damage, *(received.start + np.reshape(padding, (-1, 2)))]:
        ratios[(times > start - 2 * STEP / RATE) & (times < end + STEP / RATE)] = np.nan
    side = {LEFT: "left", RIGHT: "right"}.get(view) if pairing.found else None
    doubts = [f"Only the {side} channel of the sound remains."] if side else []
    if not reach or reach > _WORD:
        doubts.append("The sound is so degraded that a replaced word could go unheard.")
    is_timed = pairing.found or (mark and mark.found)
    return Reading(
        times,
        expit(2 * ratios),
        ratios,
        found=pairing.found,
        edits=edits.shifted(received.start, original.start) if is_timed else None,
        unconfirmed=tuple(doubts),
        reach=reach,
        overlays=_beds(np.where(pairing.is_inside, beds, LEAST), edges(times)),
        layers=("record",),
    )


def _beds(ratios: Float[np.ndarray, "steps"], bounds: Float[np.ndarray, "edges"]) -> tuple[Overlay, ...]:
    """Music is heard only between loud moments, so those speak little against it."""
    if ratios.clip(0).sum() < _BED.jump:
        return ()
    found = []
    for run in best_path(ratios.clip(_MASKED)[:, None], _BED)[1]:
        own = ratios[run.steps].clip(_MASKED)
        if own.sum() > _BED.jump:
            found.append(Overlay(bounds[run.start], bounds[run.steps.stop], float(expit(own.max())), "audio"))
    return tuple(found)


def _reach(model: SoundComparison, pairing: Pairing, profile: Profile) -> float | None:
    """The shortest vowel that is found in 19 of 20 places, in place of this very sound and as loud."""
    # A short sound is repeated to fill the block, so its ends would otherwise count many times over.
    pair = pairing.pair(np.resize(pairing.sample, _BLOCK))._replace(inside=np.ones(_BLOCK, np.float32))
    vowel = _vowel() + profile.loud - 6 + profile.gain
    for length in _LENGTHS:
        period, totals = 2 * length + 16, []
        for shift in (0, period // 2):
            word, within = np.divmod(np.arange(_BLOCK) + shift, period)
            planted = pair._replace(received=np.where((within < length)[:, None], vowel, pair.received))
            totals += [
                *np.bincount(word, np.asarray(_weigh(model, planted, profile))[0] * (within < length))[1:-1]
            ]
        if np.mean(np.array(totals) > POLICY.found) >= POLICY.reach:
            return (length + _BLUR) * STEP / RATE
    return None


@cache
def _vowel() -> Float[np.ndarray, "1 bands"]:
    """A sawtooth at the pitch of a voice, with a power of 1."""
    return spectra(
        lambda _, count: 12**0.5 * (np.arange(count)[None] * 150 / RATE % 1 - 0.5).astype("f4"), np.zeros(1)
    )[0]
