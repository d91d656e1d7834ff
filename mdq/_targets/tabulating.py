"""Tables of a law, which are quick to draw from and can be saved. Each is verified, or refused.

A table of quantiles is refined until it agrees with the quantile function. A table of counts must
hold all of the mass. Both have fixed shapes under jit, where a refusal gives NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdq._runtime.control import loop
from mdq._runtime.host import eager_only, to_host
from mdq._targets.laws import REACH, Counts, Quantiles
from mdq.core._arguments import unless
from mdq.core._arrays import Numbers, namespace

# Errors are in normal scores, and count for less in the tails, by exp(−z²/4). A table with an
# error of δ moves the mean of an output by about δ of its sd.
AIM, TABLE_ERROR = 1e-5, 5e-5  # What refining aims for, and the most that it may leave.
# The most mass on which a table may disagree with the law's CDF or density.
MOST_DISAGREEMENT, MOST_IN_FLOAT32 = 1e-3, 0.01
BATCH, ROUNDS = 256, 64  # Each round halves so many of the worst intervals.
# On each side of the centre of a count, so many cells hold one number; and as many more widen.
SINGLE_CELLS = 2**14


class _Nodes(NamedTuple):
    """Rising normal scores, their quantiles, and the error up to the next node; then padding."""

    z: Numbers
    x: Numbers
    errors: Numbers  # It is −1 for the last node, and for its copies.


def _first_nodes(quantile: Callable[[Numbers], Numbers]) -> _Nodes:
    """Evenly spaced ones. Where a far tail's quantiles fail, the last good one stands for them."""
    z = np.linspace(-REACH, REACH, 2 * BATCH)
    lower, upper = quantile(z[:BATCH])[::-1], quantile(z[BATCH:])
    xp, room = namespace(lower), (0, ROUNDS * BATCH)
    lower = xp.minimum.accumulate(xp.where(xp.isfinite(lower), lower, np.inf))
    upper = xp.maximum.accumulate(xp.where(xp.isfinite(upper), upper, -np.inf))
    x = xp.pad(xp.concatenate([lower[::-1], upper]), room, mode="edge")
    errors = np.pad(np.ones(len(z) - 1), (0, room[1] + 1), constant_values=-1)
    return _Nodes(xp.asarray(np.pad(z, room, mode="edge")), x, xp.asarray(errors))


def _halve_worst(nodes: _Nodes, quantile: Callable[[Numbers], Numbers]) -> _Nodes:
    """The nodes with the middles of the worst intervals, whose misses show the errors there."""
    (z, x, errors), xp = nodes, namespace(nodes)
    order = xp.argsort(-errors)
    worst, rank = order[:BATCH], xp.argsort(order)
    middle, low, high = (z[worst] + z[worst + 1]) / 2, x[worst], x[worst + 1]
    guess, found = low / 2 + high / 2, quantile(middle)
    found = xp.where(xp.isfinite(found), found.clip(low, high), guess)
    limits = xp.finfo(x.dtype)
    miss = (abs(found - guess) - 2 * limits.eps * abs(guess) - limits.tiny).clip(0)
    miss = miss / xp.where(high > low, high - low, 1) * (z[worst + 1] - z[worst])
    # A smooth curve's error falls fourfold in each half. A jump's is halved, and shows next time.
    left = miss * xp.exp(-(middle**2) / 4) / 4
    errors = xp.where(rank < BATCH, left[rank.clip(max=BATCH - 1)], errors)
    pairs = (z, middle), (x, found), (errors, left)
    z, x, errors = (xp.concatenate([old[:-BATCH], new]) for old, new in pairs)
    order = xp.argsort(z, stable=True)
    return _Nodes(z[order], x[order], errors[order])


@eager_only
def _unpadded(nodes: _Nodes) -> _Nodes:
    return _Nodes(*(part[: nodes.errors.argmin() + 1] for part in nodes))


def tabulate_quantiles(quantile: Callable[[Numbers], Numbers], name: str) -> Quantiles:
    """A table of the quantiles at normal scores, which is asked for in batches of one size."""

    def going(nodes: _Nodes) -> Numbers:
        return (nodes.errors.max() > AIM) & (nodes.errors[-BATCH - 1] < 0)

    nodes = _first_nodes(quantile)
    fault = f"{name} has no finite quantiles; check its parameters"
    nodes = nodes._replace(x=unless(~(abs(nodes.x) < np.inf).all(), nodes.x, fault))
    nodes = loop(going, lambda nodes: _halve_worst(nodes, quantile), nodes)
    z, x, errors = _unpadded(nodes) or nodes
    fault = f"{name} has quantiles that are too rough to tabulate; use a sample of it as the target"
    return Quantiles(z, unless(errors.max() > TABLE_ERROR, x, fault))


@eager_only
def _without_empty_ends(law: Counts) -> Counts:
    held = np.flatnonzero(np.diff(law.levels.clip(1e-30)))
    kept = slice(held[0], held[-1] + 2)
    return Counts(law.edges[kept], law.levels[kept], law.offset)


def tabulate_counts(
    chances: Callable[[Numbers], Numbers], support: tuple, mean: Numbers, name: str
) -> Counts:
    """A table of whole numbers between the ends of a support, from the probability of each.

    It is centred on the mean, or on the lower end if that is likelier. The cells far from there
    hold many numbers, each of which is taken to be as likely as the middle one.
    """
    xp, (low, high) = namespace(support, mean), support
    tried = xp.stack([xp.round(mean), low * 1.0])
    tried = xp.where(xp.isfinite(tried), tried, 0).clip(low, high)
    centre = tried[xp.nan_to_num(chances(tried)).argmax()]
    precise = xp.finfo(centre.dtype).bits == 64
    wide = np.geomspace(SINGLE_CELLS, 2.0 ** (62 if precise else 29), SINGLE_CELLS).round()
    steps = np.concatenate([np.arange(1, SINGLE_CELLS), wide])
    edges = (centre + np.concatenate([-steps[::-1], [0], steps])).clip(low, high + 1)
    widths, middles = xp.diff(edges), xp.floor(edges[:-1] / 2 + edges[1:] / 2).clip(max=high)
    masses = widths * xp.nan_to_num(to_host(chances(middles)))
    # Past 10¹⁵ or so, rounding can give a formula any value, so cells stop once all mass is found.
    outward = np.argsort(abs(np.arange(len(masses)) - len(steps)), kind="stable")
    nearer = xp.pad(masses[outward].cumsum()[:-1], (1, 0))[np.argsort(outward)]
    complete = nearer > 1 - AIM**2
    levels = xp.pad(xp.where(complete & (widths > 1), 0, masses).cumsum(), (1, 0))
    total = unless(
        ~(abs(levels[-1] - 1) < (TABLE_ERROR if precise else MOST_IN_FLOAT32)),
        levels[-1],
        lambda: (
            f"{name} has probabilities that sum to {levels[-1]:.6g} on a table of its values; "
            "check its parameters, or use a sample of it as the target"
        ),
    )
    law = Counts(edges + 0 * total, levels / total, np.zeros(()))
    return _without_empty_ends(law) or law
