"""Judging points by draws, in measures that no method here minimised against those draws."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import chdtri, ndtri

from mdq._checking import joint, margins
from mdq._inputs.digits import ROUNDING
from mdq._statistics.diagnostics import by_columns
from mdq._statistics.ranks import normal_scores, sort
from mdq._statistics.rows import kish_size, systematic
from mdq._statistics.surfaces import LogDensities, log_p_errors
from mdq._statistics.whitening import normal_score_frame
from mdq.core._arrays import Flag, Numbers, Points, Scalar, Vector, Weights, matmul, subsample
from mdq.core._geometry import distances

Flags = dict[str, Flag]

# In units of 1/√n, which is the error of a mean of n random draws. The worst of 150 such means
# stays below the first, and their worst sd is typically below the second.
SINGLE_MEAN, SD = 4.0, 2.5
RARE = 1e-3  # How often one measure may fail random draws, or fail good points by the draws' error.
FAR = {True: 4e-3, False: 0.05}  # How often n random draws hold a far point, if lenient or not.
LOG_P_SD = 1.5  # The sd of log p varies so many times as much as its mean, if it is exponential.
R_HAT = 1.05  # Above this, chains disagree by more than a third of a standard deviation.
LEAST_ESS = 2.5  # For each point. Points fitted to fewer draws may be worse than random ones.
FEWEST, AMPLE = 30, 100  # An ESS that can judge almost nothing, and one that can judge any points.
DIVERGENT = 0.01  # A larger share of divergences suggests mass that the chains cannot reach.
TABLE, TABLE_NUMBERS = 2048, 3e5  # So many draws give the CDFs, or more in few dimensions.
GRAM = 256  # The draws that give the null laws of the mean error and the energy.
JOINT_ROWS, JOINT_NUMBERS = 20_000, 2e7  # The most that the energy and the correlations see.


class Evidence(NamedTuple):
    """Draws to judge by, with what is known of their quality. Rows of no weight are not read."""

    x: Numbers
    weights: Numbers | None = None
    n_eff: Numbers | None = None  # Their own ESS, or each coordinate's; by default Kish's.
    ess: Numbers | None = None  # This and the rest are of the whole run.
    r_hat: Numbers | None = None
    divergences: Numbers | int | None = None
    transitions: Numbers | int | None = None
    gradients: Numbers | int | None = None
    faults: dict[str, Numbers] = {}  # noqa: RUF012  # What a sampler looked for, and if it found it.
    chains: int | None = None  # If the rows are the whole run.
    log_p: tuple[LogDensities, LogDensities] | None = None  # At the points, and at draws.


class Verdict(NamedTuple):
    """The figures of a `Check`, each fault's flag, and what a message needs to name its place."""

    ok: Flag
    draws_ok: Flag
    mean_error: Scalar
    sd_error: Scalar
    energy: Scalar
    run: Evidence  # Without its rows.
    flags: Flags
    coordinates: dict[str, Float[Array, "2 d"]]  # Each fault's size over its limit, and its figure.
    shares: Float[Array, "2 d"]  # The points' and the draws', of the worst interval.
    pair: Int[Array, " 2"]
    correlations: Float[Array, " 2"]
    log_p: Float[Array, " 2"]  # The shift of its mean in sds, and the ratio of its sds.
    n: int


def _sds(tests: float) -> float:
    """The normal deviate that any of so many tests exceeds, either way, with chance RARE."""
    return float(-ndtri(RARE / 2 / tests))


def _shares(evidence: Evidence) -> Weights:
    v = jnp.ones(len(evidence.x)) if evidence.weights is None else jnp.asarray(evidence.weights)
    return v / v.sum()


def judge_draws(evidence: Evidence, n: int, *, lenient: bool = False) -> Flags:
    """Why the draws cannot be relied on to place n points, or if lenient to judge them."""
    flags = {message: jnp.asarray(flag) for message, flag in evidence.faults.items()}
    v, ess, r_hat = _shares(evidence), evidence.ess, evidence.r_hat
    rows = jnp.sum(v > 0)
    if r_hat is not None:
        limit = R_HAT
        if evidence.chains:  # Even independent draws exceed it, if there are few.
            chance = chdtri(2 * evidence.chains - 1, RARE / 2 / len(r_hat))
            limit = max(R_HAT, (1 + 2 * chance / len(v)) ** 0.5)
        flags["r_hat"] = ~(r_hat.max() <= limit)
    least = kish_size(v) if ess is None else ess.min()
    if lenient:  # The ESS of a few independent draws is too rough to fail them by.
        dependent = least < jnp.minimum(np.clip(n, 2 * FEWEST, AMPLE), (rows - FEWEST) / 5)
        flags["ess"] = dependent | (kish_size(v) < min(n, FEWEST) - 0.5)
    elif ess is None:
        flags["ess"] = least < jnp.minimum(n, rows / 2)
    else:  # Draws must be worth enough that their own error seldom exceeds that of n random ones.
        needed = n * max(chdtri(len(ess), 0.01) / len(ess), LEAST_ESS)
        flags["ess"] = ~(needed * jnp.mean(1 / ess) <= 1) | (least < n)
    if evidence.divergences is not None:
        tried = len(v) if evidence.transitions is None else evidence.transitions
        flags["divergences"] = jnp.asarray(evidence.divergences > DIVERGENT * tried)
    return flags


class _MarginalErrors(NamedTuple):
    x: Points  # The points and some draws, in centred normal scores.
    y: Points
    law: margins.Moments
    shift: Vector
    stretch: Vector
    shape: Vector
    shares: Float[Array, "2 d"]
    plain_shift: Vector  # This and the rest are in sds of the draws as they are.
    plain_skewness: Vector
    tails: margins.ParetoTails
    ends: Float[Array, "2 d"]  # The greatest x and −x of the draws, and then of the points.
    extremes: Float[Array, "2 d"]


def _marginal_errors(
    x: Points, y: Points, n_eff: Vector, w: Weights, v: Weights, rows: tuple[Array, Array]
) -> _MarginalErrors:
    """Compare each coordinate. rows are those for the CDFs, and those for joint measures."""
    n, origin = len(x), y[rows[0][0]]
    x, y = (x - origin).T, jnp.where(v > 0, (y - origin).T, 0)
    span = y.max(axis=1) - y.min(axis=1)
    constant = span <= ROUNDING * jnp.finfo(y.dtype).eps * abs(origin)
    unit = jnp.where(constant, jnp.maximum(abs(origin), 1), span)[:, None]
    x, y = x / unit, jnp.where(constant[:, None], 0, y / unit)
    x = jnp.where(constant[:, None] & (abs(x) < 1e-5), 0, x)
    table = sort(y[:, rows[0]])
    scores = normal_scores(jnp.concatenate([x, y], axis=1), table)
    mine = margins.central_moments(scores[:, :n], w)
    theirs = margins.central_moments(scores[:, n:], v)
    # Where ties hold most of the mass, the draws may just have missed a rare value.
    law = margins.standardised(theirs, jnp.maximum(0.9 - theirs[1], 0) / n_eff)
    count = jnp.clip(kish_size(w), 1, n)
    shape = margins.worst_interval(scores[:, :n], w, scores[:, n:], v, count, n_eff)
    plain, low, high = margins.standardised(margins.central_moments(y, v)), y.min(1), y.max(1)
    sd, tails = jnp.where(constant, 1, plain.sd), margins.tails(table)
    inside = matmul(jnp.clip(x, low[:, None], high[:, None]), w)
    x = jnp.where(w != 0, x, 0)
    centre, scores = jnp.stack([plain.mean, -plain.mean]), (scores - law.mean[:, None]).T
    return _MarginalErrors(
        scores[:n],
        scores[n + rows[1]],
        law,
        mine[0] - theirs[0],
        (jnp.sqrt(jnp.maximum(mine[1], 0)) - jnp.sqrt(theirs[1])) / law.sd,
        *shape,
        (inside - plain.mean) / sd,
        plain.skewness,
        tails._replace(start=(tails.start - centre) / sd, scale=tails.scale / sd),
        (jnp.stack([high, -low]) - centre) / sd,
        (jnp.stack([x.max(axis=1), -x.min(axis=1)]) - centre) / sd,
    )


def _marginal_faults(
    found: _MarginalErrors, n: int, rows: int, noise: Vector, *, lenient: bool
) -> dict[str, Float[Array, "2 d"]]:
    """For each kind of fault, its size over its limit in each coordinate, and a figure to show."""
    d, law = len(noise), found.law
    z, variance = max(SINGLE_MEAN, _sds(d)), 1 / n + noise

    def excess(shift: Array, skewness: Array) -> Array:  # Cornish and Fisher's quantile.
        long = jnp.maximum(skewness * jnp.sign(shift), 0) / n + abs(skewness) * noise
        return abs(shift) / (z * jnp.sqrt(variance) + long * z**2 / 6)

    own = max(SD**2, _sds(d) ** 2 / 2) if lenient else SD**2
    spread = jnp.sqrt((own / n + z**2 * noise / 2) * jnp.maximum(law.kurtosis - 1, 2) / 2)
    spread *= jnp.maximum(2 - law.sd / 0.95, 1)  # Among ties, an sd moves in steps.
    # Light tails hardly use their share of the chance, as a Pareto law is heavier than they are.
    heavy = jnp.maximum(jnp.sum(jnp.minimum(found.tails.power / 0.4, 1) ** 4), 1)
    bound = found.tails.bound(FAR[lenient] / n / heavy, rows)
    # A far point also lies well outside the draws, and would plainly raise an sd.
    bound = jnp.maximum(bound, jnp.maximum(1.5 * found.ends, max(z + 2, (32 * n) ** 0.25)))
    far, shift = found.extremes / bound, found.shift / law.sd
    farthest = jnp.where(far[0] > far[1], found.extremes[0], -found.extremes[1])
    # If both tails are long, their skewness cancels; so count the last draw on the side at fault.
    side = jnp.sign(found.plain_shift)
    end = jnp.where(side > 0, found.ends[0], found.ends[1])
    skewness = jnp.maximum(side * found.plain_skewness, jnp.minimum(2 * end**3 / rows, end))
    intervals = len(margins.CUTS) ** 2 / 2
    faults = {
        "means": (excess(shift, law.skewness), shift),
        "sds": (abs(found.stretch) / spread, found.stretch),
        "shape": (found.shape / _sds(d * intervals), found.shape),
        "plain": (
            excess(found.plain_shift, side * skewness / (1 if lenient else 2)),
            found.plain_shift,
        ),
        "far": (far.max(axis=0), farthest),
    }
    return {name: jnp.stack(pair) for name, pair in faults.items()}


def judge(x: Points, weights: Weights, evidence: Evidence, lenient: bool = False) -> Verdict:
    """Compare weighted points with draws, and the draws with what n points need of them.

    Points pass if they are no worse than n random draws are on average, within the draws' own
    error; or, if lenient, no worse than nearly all sets of n random draws.
    """
    y, v = jnp.asarray(evidence.x), _shares(evidence)
    chex.assert_shape([x, y], (None, y.shape[1]))
    chex.assert_shape(weights, (len(x),))
    x, w, y, v = jax.lax.stop_gradient((x, weights / weights.sum(), y, v))
    (n, d), m, even = x.shape, len(y), evidence.weights is None
    kish = kish_size(v)
    n_eff = kish if evidence.n_eff is None else jax.lax.stop_gradient(evidence.n_eff)
    n_eff = jnp.broadcast_to(jnp.clip(n_eff, 1, kish), (d,))

    def some(most: int) -> Array:
        return jnp.asarray(subsample(m, most)) if even else systematic(v, min(m, most))

    most = int(np.clip(JOINT_NUMBERS / d, TABLE, max(JOINT_ROWS, min(1e8 / n, 10 * n))))
    rows, u = (jnp.arange(m), v) if m <= most else (some(most), jnp.full(most, 1 / most, v.dtype))
    tabled = some(int(np.clip(TABLE_NUMBERS / d, TABLE, 8 * TABLE)))
    found = by_columns(
        lambda x, y, n_eff: _marginal_errors(x, y, n_eff, w, v, (tabled, rows)), x, y, n_eff
    )
    coordinates = _marginal_faults(found, n, len(tabled), 1 / n_eff, lenient=lenient)

    noise = jnp.mean(1 / n_eff)
    joint_noise = noise + (m > most) / most
    counts = jnp.stack([jnp.clip(kish_size(w), 1, n), 1 / joint_noise])
    z = _sds(joint.pairs_compared(d))
    gap, pair, correlations = joint.worst_pair(found.x, w, found.y, u, found.law, counts, z)
    # Ties lower a variance. To undo that would make a rare value a far point.
    floor = jnp.maximum(0.9 - matmul(u, found.y**2), 1e-6)
    frame = normal_score_frame(found.y, u, jnp.minimum((2 * d * joint_noise) ** 2, 1), floor)
    white_x, white_y = frame.whiten(found.x), frame.whiten(found.y)
    energy, within = joint.energy(white_x, w, white_y, u)
    within = jnp.maximum(within, 1)  # Only ties make it less.
    energy, mean_error = n * energy / within, jnp.sqrt(jnp.mean(found.shift**2))

    few = subsample(most, GRAM) if m > most else tabled[subsample(len(tabled), GRAM)]
    apart = distances(white_y[few], white_y[few])
    centred = apart.mean(axis=0) + apart.mean(axis=1, keepdims=True) - apart - apart.mean()
    grams = jnp.stack([matmul(found.y[few], found.y[few].T) / d, centred / within])
    luck = jax.vmap(lambda gram: joint.null_quantile(gram, float(n), _sds(0.5)))(grams)
    noises = n * jnp.stack([noise, joint_noise])
    allowed = luck * (1 + noises) if lenient else 1 + luck.max() * noises

    of_draws = judge_draws(evidence, n, lenient=lenient)
    flags = {name: ~(sizes[0].max() <= 1) for name, sizes in coordinates.items()}
    flags["means"] |= ~(n * mean_error**2 <= allowed[0])
    flags |= {"correlation": gap > 1, "energy": ~(energy <= allowed[1])} | of_draws
    log_p = jnp.array([0.0, 1.0])
    if evidence.log_p is not None:
        log_p = jnp.stack(log_p_errors(*evidence.log_p))
    limit = SINGLE_MEAN * jnp.sqrt(1 / counts[0] + noise)
    flags["log_p"] = (abs(log_p[0]) > limit) | (log_p[1] > 1 + LOG_P_SD * limit)
    finite = jnp.isfinite(x).all() & jnp.isfinite(found.plain_shift).all()
    figures = jnp.stack([mean_error, abs(found.stretch).max(), energy])
    mean_error, sd_error, energy = jnp.where(finite, figures, jnp.nan)
    ok, draws_ok = (~jnp.stack(list(each.values())).any() for each in (flags, of_draws))
    run = jax.lax.stop_gradient(evidence._replace(x=None, weights=None, n_eff=kish, log_p=None))
    places = coordinates, found.shares, pair, correlations, log_p
    return Verdict(ok & finite, draws_ok, mean_error, sd_error, energy, run, flags, *places, n)
