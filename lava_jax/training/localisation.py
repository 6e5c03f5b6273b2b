"""What recordings teach the picture mark's detector, and its calibration on the validation sources."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float
from scipy import optimize, special

from lava_jax.compiling import quick_jit
from lava_jax.fusion import DefaultFusion
from lava_jax.marks.picture.detector import PictureDetector, lasting
from lava_jax.marks.picture.locator import MAP_SCALE, NEVER, STRIDE, Location, as_map, by_step, nearby
from lava_jax.marks.picture.reach import IDLE
from lava_jax.policy import POLICY
from lava_jax.training.comparisons import threshold
from lava_jax.training.examples import log_softplus, stacked
from lava_jax.training.live import KNEE, Terms, log_odds, verdict_terms
from lava_jax.training.losses import masked_mean, worst_run
from lava_jax.training.recordings import Recording

_FORGERIES = 16  # in one recording, at most
_MOUTH = 30  # blocks times steps, as for a word. Less counts for less, or every blink would be suspect.
_CAUTIONS = np.arange(-20, 40, 0.25, dtype=np.float32)
_ENOUGH = 30  # examples to fit a number to


class Levels(NamedTuple):
    """Of one recording. A level is the highest threshold at which that part would still be flagged.

    Attributes:
        noticed: The highest log odds of absence under an overlay, or NaN if it has none.
        stakes: The nats that each forgery puts at stake, or NaN if there is no such one.
    """

    untouched: Float[Array, ""]
    overlays: Float[Array, ""]
    noticed: Float[Array, ""]
    forgeries: Float[Array, "forgeries"]
    stakes: Float[Array, "forgeries"]


def recorded_terms(
    detector: PictureDetector, fusion: DefaultFusion | None, one: Recording, margin: float
) -> Terms:
    one = _as_float32(one)
    seen = one.features._replace(content=one.features.content + one.jitter)
    found = detector(seen, jax.lax.stop_gradient)
    absence, benign = found.location.absence, _throughout(one.untouched)
    judged, inside = _judged(one), _forgeries(one)
    count = inside.sum((1, 2, 3))
    worth = jnp.minimum(count / _MOUTH, 1)
    # A forgery may be too small to find, so a miss costs only its logarithm. A false alarm costs in full.
    shortfall = jnp.log1p(jax.nn.softplus(margin - absence) / 2)
    peaks = jnp.max(jnp.where(inside, absence, NEVER), (1, 2, 3))
    near = as_map(nearby(jnp.sign(one.forgery), 0, 3) * judged * (peaks * (count > 0)).max().clip(0, 1))
    # Frames are told apart where the locator has found a forgery, and in the steps beside it.
    shown = jax.nn.sigmoid(jax.lax.stop_gradient(nearby(found.location.belief, 1, 0).max((1, 2))))
    shown = shown.repeat(STRIDE)[: len(one.forged)] * seen.readable * seen.pace
    errors = optax.sigmoid_binary_cross_entropy(found.patch - 2 * one.forged, one.forged)
    outlines = optax.sigmoid_binary_cross_entropy(found.location.outline, one.cover)
    terms = {
        "place": worth @ (jnp.sum(shortfall * inside, (1, 2, 3)) / (count + 1)),
        "patch": worth @ jnp.log1p(jax.nn.softplus(margin - peaks) / 2),
        "suspicion": _suspicion(absence, benign, margin),
        "frames": jnp.sum(errors * shown) / (shown.sum() + 10),
        "maps": jnp.sum(outlines * near) / (near.sum() + 100),
    }
    if detector.locator.overlays:
        terms |= _overlay_terms(found.location, one, shortfall, margin)
    if fusion is not None:
        odds = log_odds(fusion, found.log_ratio, jnp.full_like(found.log_ratio, np.nan))
        terms |= verdict_terms(odds, found.log_ratio, jnp.asarray(one.forged), seen.pace > 0, margin)
    return terms


def _overlay_terms(location: Location, one: Recording, shortfall: Array, margin: float) -> Terms:
    """An overlay is to be noticed, and told from an alteration wherever the mark is found missing."""
    covered, around, altered = _overlaid(one), _around_overlays(one), _forgeries(one).any(0)
    absence = jax.lax.stop_gradient(location.absence)
    noticed = jax.nn.sigmoid(absence)
    errors = optax.sigmoid_binary_cross_entropy(location.overlay, around) * noticed

    def mean_error(where: Array) -> Array:
        return jnp.sum(errors * where) / (jnp.sum(noticed * where) + 5)

    return {
        "overlay": jnp.sum(shortfall * covered) / (covered.sum() + _MOUTH),
        "kind": mean_error(around) + mean_error(altered),
        "kind_suspicion": _suspicion(jnp.minimum(absence, -location.overlay), around, margin),
    }


def _suspicion(odds: Array, benign: Array, margin: float) -> Array:
    return log_softplus(jax.nn.logsumexp(jnp.where(benign, odds, NEVER)) + margin / 2, KNEE)


def density_of(detector: PictureDetector, batch: Recording) -> Array:
    """The negative log likelihood of the benign carriers in a few frames, against that of an absent mark."""
    few = jax.tree.map(lambda x: x[:, 3::16] if x.ndim > 1 else x, batch)
    seen, wide = few.features, detector.calibration.wide
    surprise = jax.vmap(lambda one: detector.noise(one, one.condition, wide).surprise)(_as_float32(seen))
    return masked_mean(surprise.mean(-1), few.untouched & (seen.judged > 0) & seen.readable[..., None, None])


def calibrated(
    detector: PictureDetector, recordings: Sequence[Recording]
) -> tuple[PictureDetector, dict[str, float]]:
    """With its temperature, its threshold and the evidence that `reach` needs; and how it then fares.

    Each stays as it is if there are too few examples to fit it.
    """
    if len(recordings) >= _ENOUGH:
        odds, labels = np.hstack([_labelled_odds(detector, one) for one in recordings])
        known = ~np.isnan(labels)
        detector = _with(detector, temperature=max(1, 1 / _logistic(odds[known], labels[known])[0]))

    levels = stacked([_levels(detector, one) for one in recordings])
    if len(recordings) >= _ENOUGH:
        detector = detector._replace(caution=jnp.asarray(threshold(levels.untouched.tolist())))

    is_found, exists = levels.forgeries > detector.caution, ~np.isnan(levels.stakes)
    is_planted = exists & np.array([one.planted for one in recordings])[:, None]
    if is_planted.sum() >= _ENOUGH and not is_found[is_planted].all():
        slope, bias = _logistic(np.log(levels.stakes[is_planted].clip(1)), is_found[is_planted])
        detector = _with(detector, needed=np.exp((special.logit(POLICY.reach) - bias) / slope))
    overlaid = ~np.isnan(levels.noticed)
    outcomes = {
        "false_alarms": levels.untouched > detector.caution,
        "found": is_found[exists],
        "found_within_reach": is_found[is_planted & (levels.stakes >= detector.calibration.needed)],
        "overlays_noticed": levels.noticed[overlaid] > detector.caution + detector.calibration.temperature,
        "overlays_flagged": levels.overlays[overlaid] > detector.caution,
    }
    figures = {"caution": detector.caution, **detector.calibration._asdict()}
    for name, each in outcomes.items():
        figures |= {name: each.mean() if len(each) else np.nan, f"{name}_of": len(each)}
    return detector, {name: float(value) for name, value in figures.items()}


def _with(detector: PictureDetector, **fitted: Any) -> PictureDetector:
    return detector._replace(calibration=detector.calibration._replace(**jax.tree.map(np.float32, fitted)))


def _logistic(x: Float[np.ndarray, "examples"], labels: np.ndarray) -> Float[np.ndarray, "2"]:
    """The slope and the bias of a logistic regression."""
    x, signs = np.asarray(x, float), 2 * np.asarray(labels, float) - 1  # single precision would stall it
    return optimize.minimize(lambda w: np.logaddexp(0, -signs * (w[0] * x + w[1])).mean(), [1, 0]).x


@quick_jit
def _labelled_odds(detector: PictureDetector, one: Recording) -> Float[Array, "2 cells"]:
    """Each block's smoothed log odds; and 1 if it was altered, 0 if it was not, and NaN if that is unsure."""
    location = detector(_as_float32(one.features)).location
    benign = _judged(one) & _throughout(one.unaltered)
    labels = jnp.where(_forgeries(one).any(0), 1, jnp.where(benign, 0, np.nan))
    return jnp.stack([lasting(location.belief, location.length).ravel(), labels.ravel()])


@quick_jit
def _levels(detector: PictureDetector, one: Recording) -> Levels:
    one = _as_float32(one)
    found, inside = detector(one.features), _forgeries(one)
    location, around = found.location, jax.vmap(lambda each: nearby(each, 1, 1))(inside)

    def level(where: Array) -> Array:
        seen = location._replace(absence=jnp.where(where, location.absence, NEVER))
        given = one.features, seen, found.patch, found.surprise
        ratios = jax.vmap(lambda caution: detector._replace(caution=caution).located(*given))(_CAUTIONS)
        return jnp.max(jnp.where(worst_run(ratios) > POLICY.found, _CAUTIONS, _CAUTIONS[0]))

    steps, rows, columns = location.absence.shape
    share = one.cover.reshape(steps, rows, MAP_SCALE, columns, MAP_SCALE).mean((2, 4))
    at_stake = share * by_step(found.divergence - IDLE * one.features.pace[:, None, None]).sum(1).clip(0)
    noticed = jnp.max(jnp.where(one.overlay > 0, lasting(location.absence, location.length), NEVER))
    return Levels(
        untouched=level(_throughout(one.untouched)),
        overlays=level(_around_overlays(one)),
        noticed=jnp.where(_overlaid(one).any(), noticed, np.nan),
        forgeries=jax.lax.map(level, around),
        stakes=jnp.where(inside.any((1, 2, 3)), jnp.sum(around * at_stake, (1, 2, 3)), np.nan),
    )


def _overlaid(one: Recording) -> Array:
    return _judged(one) & (one.overlay > 0.2)


def _around_overlays(one: Recording) -> Array:
    """The blocks that an overlay reaches, and no forgery."""
    return ~_throughout(one.untouched) & _throughout(one.unaltered)


def _throughout(blocks: Bool[Any, "frames rows columns"]) -> Bool[Array, "steps rows columns"]:
    """In every frame of a step. The padding of the last one does not count against it."""
    return ~by_step(~blocks).any(1)


def _judged(one: Recording) -> Array:
    return by_step(one.features.judged * one.features.readable[:, None, None]).max(1) > 0


def _forgeries(one: Recording) -> Array:
    """The judged blocks of each."""
    return (one.forgery == np.arange(1, _FORGERIES + 1)[:, None, None, None]) & _judged(one)


def _as_float32(batch: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(float) if x.dtype == np.float16 else x, batch)
