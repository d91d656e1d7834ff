"""A warning for what KSD cannot see: the shares of well-separated modes."""

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._checking import joint
from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.host import eager_only
from mdq._runtime.sharding import gather
from mdq._statistics.clusters import DISTINCT, Pilot
from mdq._statistics.rows import kish_size
from mdq._targets.density import scores_of
from mdq._targets.sphere import PARTICLES, Sphere
from mdq.core._arrays import Numbers, subsample
from mdq.kernels._warning import warn

# Rows in which a result is searched for two modes; and the fewest that can tell.
SPLIT_ROWS, FEWEST_SPLIT_ROWS = 500, 20
# Modes less than so many sds apart are told of only if a share is off by the second figure.
FAR_APART, SHARE_OFF = 5.5, 0.15
WIDEST_MODE = 1.4  # In the frame that rows and scores give, a mode's widest sd is seldom more.
BOTH_WAYS = 0.8  # Scores point both ways if their mean is below so many of their sds.
# On a sphere, tempered draws count as so many independent ones. Points are told of if their energy
# distance from them is this many times what independent draws would have.
EFFECTIVE_DRAWS, WORST_ENERGY = 300, 3.0

_energy = compiled_by_size(joint.energy)


def _best_split(x: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The widest two-means split along any axis or principal axis: gap, direction and place.

    `label_modes` finds any number of modes, but compiles for longer than these verbs take in all.
    """
    n = len(x)
    scale = x.std(axis=0) + 1e-300
    u, centre = x - x.mean(axis=0), x.mean(axis=0)
    leading = [np.linalg.svd(v, full_matrices=False)[2][:2].T for v in (u, u / scale)]
    lines = np.hstack([leading[0], leading[1] / scale[:, None]])
    t = np.sort(np.hstack([u / scale, u @ lines]).T, axis=1)
    counts, fewest = np.arange(1, n), max(3, n // 50)
    sums, squares = np.cumsum(t, axis=1), np.cumsum(t * t, axis=1)
    between = sums[:, :-1] ** 2 / (counts * (n - counts))
    k = between[:, fewest - 1 : n - fewest].argmax(axis=1) + fewest
    rows = np.arange(len(t))
    low, high = sums[rows, k - 1] / k, -sums[rows, k - 1] / (n - k)
    moments = squares[rows, k - 1] / k, (squares[:, -1] - squares[rows, k - 1]) / (n - k)
    spread = np.sqrt(abs(moments[0] - low**2)) + np.sqrt(abs(moments[1] - high**2))
    gaps = np.where(
        t[:, -1] - t[:, 0] > 1e-9 * abs(t).max(), 2 * (high - low) / (spread + 1e-300), 0
    )
    j = gaps.argmax()
    direction = (np.arange(len(scale)) == j) / scale if j < len(scale) else lines[:, j - len(scale)]
    return gaps[j], direction, (t[j, k[j] - 1] + t[j, k[j]]) / 2 + centre @ direction


@eager_only
def looks_like_one_mode(pilot: Pilot) -> bool:
    """A quick look that spares `label_modes`: no gap on any axis, and no great spread."""
    pilot = jax.device_get(pilot)
    z = pilot.frame.whiten(np.asarray(pilot.x[pilot.held > 0], float))
    z = z[subsample(len(z), SPLIT_ROWS)]
    if len(z) < FEWEST_SPLIT_ROWS:
        return True
    widest = np.linalg.norm(z - z.mean(axis=0), 2) / (len(z) ** 0.5 + z.shape[1] ** 0.5)
    return bool(widest < WIDEST_MODE and _best_split(z)[0] < DISTINCT)


def _warn_on_sphere(sphere: Sphere, x: Numbers, weights: Numbers) -> None:
    """Warn if points that KSD chose are far from tempered draws, which they have not seen."""
    x, weights = np.asarray(x, float), np.asarray(weights, float)
    draws = sphere.sample(PARTICLES // 2, np.random.default_rng(1))
    equal = np.full(len(draws), 1 / len(draws))
    effort = "none" if len(x) <= len(draws) else "least"
    energy, within = map(float, _energy(x, weights, draws, equal, effort=effort))
    ratio = energy / within / (1 / kish_size(abs(weights)) + 1 / EFFECTIVE_DRAWS)
    if ratio > WORST_ENERGY:
        warn(
            f"the points are {ratio:.0f} times as far from the target, in energy distance, as "
            "random draws would be: KSD cannot see the shares of separate modes, nor mass that "
            "no point is near. Pass draws that cover the target, and thin them with no target"
        )


@eager_only
def warn_of_modes(
    target: PyTree, given: Numbers, scores: Numbers | None, x: Numbers, weights: Numbers
) -> None:
    """Warn if the given draws lie in separate modes, whose shares in the result x may be wrong."""
    if isinstance(target, Sphere):
        return _warn_on_sphere(target, x, weights)
    some = subsample(len(given), SPLIT_ROWS)
    sample = np.asarray(gather(given, some), float)
    _, distinct = np.unique(sample[:, 0], return_index=True)
    if len(distinct) < FEWEST_SPLIT_ROWS:
        return
    gap, direction, cut = _best_split(sample[distinct])
    above = sample @ direction > cut
    share = float(np.asarray(weights) @ (np.asarray(x) @ direction > cut))
    if gap < DISTINCT or (gap < FAR_APART and abs(share - above.mean()) < SHARE_OFF):
        return
    # Scores in a mode point both ways; those in a tail or a burn-in all point back to the mass.
    slopes = np.asarray(scores_of(target, sample) if scores is None else gather(scores, some))
    slopes = slopes @ (sample[above].mean(axis=0) - sample[~above].mean(axis=0))
    if all(abs(part.mean()) < BOTH_WAYS * part.std() for part in (slopes[above], slopes[~above])):
        warn(
            "the target has separate modes, and KSD cannot see their shares: one holds "
            f"{share:.0%} of the result's weight, and {above.mean():.0%} of the draws behind it. "
            "If your draws have the right shares, thin them by MMD, with no scores or log-density; "
            "or treat each mode on its own"
        )
