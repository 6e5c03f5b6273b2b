"""From each step's correlations to its log-likelihood ratio, under a hidden Markov model of the channel.

The other steps say only *how* the mark would look if it were there, and how if it were not. *Whether* it is
there is left to the fusion's chain.

The states in which it is present are whole; dropped, in quiet sound; starved, at about half its gain; ducked,
with the volume; and delayed by a sample or two. Those in which it is absent are replaced; borrowed, with the
pilot but another tag; dubbed, with the mark in the background only; and muted, though the flags say audible.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp, sigmoid
from jaxtyping import Array, Bool, Float

from lava_jax import chain
from lava_jax.marks.sound.format import FLAG_SHARE, KNOWN_SHARE, SLOT, STEP, TAG_SHARE, AnyArray
from lava_jax.marks.sound.spectrum import AROUND, TINY, Weight, hats, logs, namespace, pooled

KNOWN_OVER_TAG = (KNOWN_SHARE / TAG_SHARE) ** 0.5  # in amplitude
DELAYS = (-2, -1, 1, 2)  # samples by which a codec may move the sound for a while, as Opus does between modes
_SHARP = 8.0  # makes a threshold on a log power a ramp about 1 dB to each side
_LEVELS, _LEVEL_GAP = 6, 1.6  # knots at which the mark's survival is counted, 7 dB apart
# Which of `StepModel.costs` each state pays: replaced, borrowed, dubbed, borrowed and delayed; muted;
# dropped, starved, ducked, delayed, whole.
_PAID = [[0], [1], [1], *[[1, 6]] * len(DELAYS), [2], [3], [4], [5], *[[6]] * len(DELAYS), []]
_COSTS = np.array([np.isin(np.arange(7), paid) for paid in _PAID])
_MUTED, _DROPPED, _WHOLE = 3 + len(DELAYS), 4 + len(DELAYS), -1
_SHARES = np.array([1, KNOWN_OVER_TAG], np.float32)  # the amplitudes of the tag, and of all known layers
_DUB_TOLL = 0.1  # nats a step, or a dub would spread over sound with no foreground, which it fits as well
_DUB_KEEPS = 0.7  # of the background's gain

Steps = Float[AnyArray, "steps"]


class Correlations(NamedTuple):
    """One channel's weighted sound against the chips, summed over each step."""

    tag: Steps
    known: Steps
    flags: Float[Array, "2 steps"]
    delayed: Float[Array, "2 delays steps"]  # against the tag, and all known layers
    energy: Steps  # against itself: the squared z that the tag should give
    foreground: Float[Array, "3 steps"]  # that part alone against the known layers, the whole, and itself


class Heard(NamedTuple):
    """All that is known of each step of one channel."""

    sums: Correlations
    level: Steps  # the sound's power over the mark's floor
    new_slot: Steps  # 1 where a flag's slot begins
    inside: Steps  # 1 from the first step that shows the mark to the last


class StepModel(NamedTuple):
    """Each leaf is the natural log of what is described. Costs are in nats, and levels over the floor."""

    caution: Weight  # the share of its expected z that a step is held to
    highest_bar: Weight  # the z above which a step speaks for the mark, however much was expected
    most: Weight  # the mean evidence of a step without the mark, so that a brief dropout cannot accuse
    outlier: Weight  # the distance from the bar beyond which a z counts no more
    local_gain: Weight  # steps count if this share of the gain shows, at this cost; and its least share
    glance: Weight  # the cost of a switch in the first look, and of a silent step there
    costs: Weight  # to enter or leave: replaced, borrowed, muted, dropped, starved, ducked, delayed
    weak_gain: Weight  # of a starved mark; a ducked one has a power of the dip in volume besides
    dip_exponent: Weight
    levels: Weight  # below which a step is bare, silent and soft
    survival: Weight  # a level keeps the mark if this many steps show it, and this share of those that do not
    padding: Weight  # audible steps that a codec may add or smear at either end
    flag_z: Weight  # the share of its expected z that a flag is held to, and the most per step
    audible: Weight  # the odds that a muted slot was audible
    cliff: Weight  # the evidence of muting in a fall to silence from steady sound, and that sound's level
    muted: Weight  # the evidence of a step that was audible and is silent

    @classmethod
    def new(cls) -> Self:
        costs, levels = (4.5, 6.0, 7.2, 4.5, 10.0, 10.0, 11.5), (1, 10**1.8, 10**2.7)
        quiet = levels, (20, 0.3), 8.5, (0.75, 0.42), 4, (2.4, 10**3.3), 2
        return cls(*logs(0.9, 1.6, 1.4, 3, (0.5, 9, 1 / 3), (3, 0.25), costs, 0.4, 0.375, *quiet))


def support(
    model: StepModel, match: AnyArray, energy: AnyArray, gain: AnyArray | float, share: AnyArray | float = 1
) -> AnyArray:
    """log p(present) − log p(absent) for a z that is normal about 0, or about share · gain · √energy.

    It is tempered where much is expected, by one factor for every share, so that shares can be compared.
    """
    xp = namespace(model, match, gain)
    caution, highest_bar, most, outlier = map(xp.exp, model[:4])
    spread = xp.sqrt(energy + TINY)
    mean = caution * xp.abs(gain) * spread
    bar = xp.minimum(mean / 2, highest_bar)
    z = xp.clip(xp.where(gain < 0, -match, match) / spread, bar - outlier, bar + outlier)
    return xp.minimum(mean, most / (bar + 1e-6)) * share * (z - share * bar)


def presence(support: Steps, where: Bool[Array, "steps"], cost: Array | float, ends: Array | float) -> Steps:
    """By how much the best path that has the mark in a step beats the best that has not.

    Each change costs `cost`, and `ends` are the odds for presence just outside the steps.
    """
    fit = jnp.stack([jnp.zeros_like(support), support], axis=1)
    absent, present = (fit + _context(fit, where, jnp.full(2, cost / 2), jnp.array([0, ends]))).T
    return present - absent


def log_ratio(
    heard: Heard, where: Bool[AnyArray, "steps"], model: StepModel, gain: AnyArray, lag: AnyArray
) -> Steps:
    """log p(step | absent) − log p(step | present), each a mixture over the states that its context allows.

    Args:
        where: False on padding.
        gain: The tag's amplitude in the weighted sound.
        lag: Steps from a slot to either copy of its flag.
    """
    (tag, known, _, delayed, energy, _), w = heard.sums, jax.tree.map(jnp.exp, model)
    level = jnp.log(heard.level + 1e-3)
    bare, silent, soft = sigmoid(_SHARP * (model.levels[:, None] - level))
    gain = _local_gain(model, heard.sums, where, gain)
    # The mark follows a root of the sound's power, so a dip in volume makes the detector expect too much.
    dip = jnp.minimum((pooled(heard.level, 5) + 1e-3) / (pooled(heard.level) + 1e-3), 1) ** w.dip_exponent

    # Log likelihoods against unmarked sound. Another file or moment shares all layers but the tag, so only
    # the tag may vouch for a weak mark, and a delayed one has a borrowed rival, as the whole one has.
    whole = support(model, known, energy, KNOWN_OVER_TAG * gain)
    starved, ducked = support(model, tag, energy, KNOWN_OVER_TAG * jnp.stack([gain, gain * dip]), w.weak_gain)
    own = support(model, tag, energy, KNOWN_OVER_TAG * gain, 1 / KNOWN_OVER_TAG)
    # The mode in which Opus delays the sound is its thriftier one, so that mark is halfway to starved.
    halfway = jnp.sqrt(w.weak_gain / KNOWN_OVER_TAG)
    late_tag, late = support(model, delayed, energy, KNOWN_OVER_TAG * gain, halfway * _SHARES[:, None, None])

    # A first look tells where the mark shows. From here on, silence is silence without it.
    glance = (1 - silent) * whole + silent * ducked / w.weak_gain - (silent + bare) * w.glance[1]
    odds = presence(glance, where, w.glance[0], 0.0)
    # A lull beside a loud sound looks like a dip in volume, but its mark shows at the usual gain.
    either = jnp.maximum(odds, presence(whole - 2 * bare * w.glance[1], where, w.glance[0], 0.0))
    shown, silent = sigmoid(2 * odds) * where, silent * sigmoid(_SHARP * (1 - either)) * where
    muting = _muting(heard, silent, bare, shown, w, gain, lag)
    beyond = (1 - heard.inside) * where
    padding = beyond * sigmoid(2 * (w.padding - AROUND * pooled(beyond * (1 - soft))))
    sturdy = (1 - bare) * (1 - soft * (1 - heard.inside * _survives(level, shown, where, w))) * (1 - padding)

    absent = 0 * whole, whole - own, _dubbed(model, heard.sums, whole, shown, KNOWN_OVER_TAG * gain, dip)
    fit = jnp.stack([*absent, *late - late_tag, muting, whole * sturdy, starved, ducked, *late, whole], 1)
    costs = (_COSTS * w.costs).sum(1)
    # The whole mark has its floor even in silence, and a track may well begin or end without it.
    clues = fit.at[:, _WHOLE].add(-silent)
    context = _context(clues, where, costs, -costs.at[_DROPPED].set(0))

    def mixture(states: slice) -> Steps:
        return logsumexp(jax.nn.log_softmax(context[:, states]) + fit[:, states], axis=1)

    ratio = mixture(slice(_MUTED)) - mixture(slice(_DROPPED, None))
    belief = context + clues
    rivals = jnp.delete(belief, np.array([_MUTED, _DROPPED]), axis=1)  # a dropped mark is as silent as none
    muted = silent * sigmoid(_SHARP * (belief[:, _MUTED] - rivals.max(axis=1)))
    # Beyond the mark's ends, a quiet step is padding or a fade, whatever its neighbours are.
    ratio -= beyond * (1 - sturdy) * jax.nn.relu(ratio)
    return ratio + muted * jax.nn.relu(w.muted - ratio)


def _local_gain(model: StepModel, sums: Correlations, where: Array, gain: Array) -> Steps:
    """An upper bound on the gain around each step: a codec, or a mix, leaves less of the mark in places."""
    share, cost, least = jnp.exp(model.local_gain)
    plausible = sigmoid(presence(support(model, sums.tag, sums.energy, share * gain), where, cost, 0.0))
    weight = plausible / jnp.maximum(gain**2 * sums.energy, 3)  # so that no few clear steps decide
    terms = weight * jnp.stack([sums.tag, sums.energy, weight * sums.energy])
    match, energy, variance = AROUND * jax.vmap(pooled)(terms)
    kept = (match + jnp.sqrt(variance + TINY) + 1 / gain) / (gain * energy + 1 / gain)
    return gain * jnp.maximum(1 - jax.nn.softplus(50 * (1 - kept)) / 50, least)  # at most 1, smoothly


def _dubbed(
    model: StepModel, sums: Correlations, whole: Steps, shown: Steps, gain: Steps, dip: Steps
) -> Steps:
    """The log likelihood of a voice replaced over the room's own sound: only the background has its mark."""
    match, overlap, energy = sums.foreground
    # A limiter or a mix weakens the foreground throughout, so it is held to about what it usually shows.
    weight = shown / jnp.maximum(overlap, 3)
    usual = jnp.minimum(gain * dip, (weight @ match + 1) / (weight @ overlap + 1) + 0.1)
    front = support(model, match - jnp.exp(model.caution) * usual * (overlap - energy), energy, usual)
    rest = jax.nn.relu(sums.energy - 2 * overlap + energy)
    return jnp.minimum(whole - front - _DUB_TOLL, support(model, sums.known - match, rest, _DUB_KEEPS * gain))


def _survives(level: Steps, shown: Steps, where: Array, w: StepModel) -> Steps:
    """Whether the mark shows, at length and often, in steps as quiet as each one."""
    knots = hats(level / _LEVEL_GAP, _LEVELS) * where[:, None]
    seen, unseen = ((knots * share[:, None]).sum(axis=0) + 1e-3 for share in (shown, 1 - shown))
    needed = jnp.maximum(w.survival[0], w.survival[1] * unseen)
    return (knots * sigmoid(_SHARP * jnp.log(seen / needed))).sum(axis=1)


def _muting(
    heard: Heard, silent: Steps, bare: Steps, marked: Steps, w: StepModel, gain: Array, lag: Array
) -> Steps:
    """The log likelihood of a muted step: it is silent, and the flags a second away say that it was not."""
    spread, step = jnp.sqrt(heard.sums.energy + TINY), jnp.arange(len(silent))
    mean = jnp.minimum(w.flag_z[0] * gain * spread * (FLAG_SHARE / TAG_SHARE) ** 0.5, w.flag_z[1])
    ahead, behind = jnp.pad(2 * mean * marked * heard.sums.flags / spread, ((0, 0), (1, 1)))
    odds = ahead.take(step + 1 - lag, mode="clip") + behind.take(step + 1 + lag, mode="clip")
    # Only a slot that is silent throughout counts, and it may have been quiet anyway.
    slot = jnp.cumsum(jnp.asarray(heard.new_slot, int).at[0].set(0))
    odds, sounding = jax.ops.segment_sum(jnp.stack([odds, 1 - silent], axis=1), slot, len(slot))[slot].T
    flagged = jax.nn.softplus(jnp.log(w.audible) + odds) - jnp.log1p(w.audible)
    shore = pooled((1 - silent) * jnp.log(heard.level + 1e-3), 9) / (pooled(1 - silent, 9) + 1e-3)
    edge = jnp.abs(jnp.diff(silent, prepend=silent[:1])) + jnp.abs(jnp.diff(silent, append=silent[-1:]))
    deep = jnp.minimum(3.5 * pooled(bare, 1), 1)  # two of the seven steps around
    cliff = w.cliff[0] * edge * silent * deep * sigmoid(_SHARP * (shore - jnp.log(w.cliff[1])))
    return flagged * sigmoid(8 - 16 * sounding) * STEP / SLOT + cliff - w.muted * (1 - silent * heard.inside)


def _context(fit: Float[Array, "steps states"], where: Array, costs: Array, ends: Array) -> Array:
    """Max-marginals, which unlike sums do not grow with the number of places at which a state could begin."""
    return chain.context(fit, lambda belief: jnp.maximum(belief, (belief - costs).max() - costs), ends, where)
