"""The kernel for herding toward weighted rows, and the check of the picks against those rows."""

from typing import NamedTuple

import numpy as np

from mdq._defaults import thinning as fitted
from mdq._defaults.separation import Rows
from mdq._discrepancy.judging import Check, Evidence, judge
from mdq._inputs.sharding import gather
from mdq._pairwise.arrays import Numbers
from mdq._sampling import whitening
from mdq._solvers.summary import Pool, spread_rows
from mdq.kernels import Energy, Whitened


def for_herding(pool: Pool, modes: np.ndarray | None) -> Whitened:
    """The Energy kernel, whitened; within modes, if the gaps between them would flatten them."""
    x, shares = np.asarray(pool.x), np.asarray(pool.weights)
    even = len(x) <= fitted.FITTING_ROWS and not np.ptp(shares)
    some = np.arange(len(x)) if even else spread_rows(shares, fitted.FITTING_ROWS)
    sample = x[some]
    mean, factor = whitening.of_sample(sample)
    if modes is not None and len(found := np.unique(modes[some])) > 1:
        for rows in (modes[some] == mode for mode in found):
            sample[rows] -= sample[rows].mean(axis=0)
        within = whitening.of_sample(sample)[1]
        if np.linalg.norm(np.linalg.solve(within, factor), 2) > fitted.MOST_FLATTENING:
            factor = within
    return Whitened(Energy(), mean, factor)


class Witnesses(NamedTuple):
    """Weighted draws that can judge picks, and what is known to be wrong with them."""

    x: Numbers
    shares: Numbers
    faults: tuple[str, ...] = ()


def check_picks(picks: Rows, draws: Witnesses, names: list[str]) -> tuple[Check | None, str]:
    """The picks' check against some of the draws, and in words what failed."""
    n, x, shares = len(picks), draws.x, np.asarray(draws.shares)
    most = int(np.clip(fitted.JUDGES_PER_PICK * n, fitted.JUDGES, fitted.MOST_JUDGES))
    rows = np.flatnonzero(shares)
    rows, shares = (
        (spread_rows(shares, most), np.ones(most)) if len(rows) > most else (rows, shares[rows])
    )
    x, shares = np.asarray(gather(x, rows)), shares / shares.sum()
    usual = np.median(x[spread_rows(shares, fitted.FITTING_ROWS)], axis=0)
    judged = np.flatnonzero(shares @ (x == usual) < fitted.NEARLY_CONSTANT)
    if not len(judged):
        return None, ""
    evidence = Evidence(x[:, judged], shares, faults=draws.faults)
    names = [names[j] for j in judged]
    return judge(picks[:, judged], np.ones(n), evidence, names, lenient=n < fitted.FEW_PICKS)
