"""Separate modes: keeping each set of chains to its own, and weighing the modes afterwards."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, expit

from mdq._defaults import sampling
from mdq._sampling.chains import Chains, Trace
from mdq._sampling.evaluator import LogDensity, Rows, Values
from mdq._sampling.modes import Mode


def part(density: LogDensity, modes: Sequence[Mode], index: int) -> LogDensity:
    """The density times one mode's share of the modes' normal approximations.

    The parts are smooth and sum to the whole wherever two modes meet. Far from all of them each
    part is the whole density, so that a heavy tail stays with the chains that can reach it.
    """
    centres, heights = np.array([m.centre for m in modes]), np.array([m.height for m in modes])
    inverses = np.linalg.inv(np.array([m.factor for m in modes]))
    floor = heights.min() - chdtri(centres.shape[1], sampling.CLAIM) / 2

    def restricted(x: Rows) -> tuple[Values, Rows]:
        z = (x - centres[:, None]) @ inverses
        logs, slopes = heights[:, None] - np.sum(z * z, axis=2) / 2, -z @ inverses.mT
        mine = np.logaddexp(logs[index], floor)
        top = np.maximum(logs.max(axis=0), floor)
        total = top + np.log(np.exp(logs - top).sum(axis=0) + np.exp(floor - top))
        slope = np.exp(logs[index] - mine)[:, None] * slopes[index]
        slope -= np.einsum("mn,mnd->nd", np.exp(logs - total), slopes)
        values, scores = density(x)
        return values + mine - total, scores + slope

    return restricted


def log_mass(chains: Chains, trace: Trace, count: int) -> tuple[float, float]:
    """The log of the mass of the chains' density, up to a constant, and its variance.

    It is Meng and Wong's bridge between the draws and count draws of N(0, I) in their frame.
    """
    frame, d = chains.frame, trace.x.shape[-1]
    own, fresh = frame.undo(trace.rows()[0]), chains.rng.normal(size=(count, d))
    x, log_volume, _ = frame.push(fresh)
    at_own = trace.heights.ravel() + frame.push(own)[1] + np.sum(own**2, axis=1) / 2
    at_fresh = chains.density(x)[0] + log_volume + np.sum(fresh**2, axis=1) / 2
    estimate, inner, outer = np.median(at_own), at_own, at_fresh
    for _ in range(30):
        inner, outer = expit(estimate - at_own), expit(np.nan_to_num(at_fresh - estimate, nan=-1e9))
        estimate += np.log(outer.mean() + 1e-300) - np.log(inner.mean())
    by_chain = inner.reshape(len(trace.x), -1).mean(axis=1)
    variance = sum(a.var() / len(a) / (a.mean() ** 2 + 1e-300) for a in (by_chain, outer))
    return estimate + np.linalg.slogdet(frame.factor)[1], variance if outer.any() else np.inf
