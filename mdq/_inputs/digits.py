"""Keeping the digits of float64 rows on the host, which a cast to float32 would lose."""

import jax
import numpy as np

from mdq._runtime.compiling import compiled_by_size
from mdq._statistics.rows import first_copy
from mdq.core._arguments import is_spread, is_traced
from mdq.core._arrays import Numbers, namespace, subsample

ROUNDING = 8  # A coordinate whose range is below so many of its last digits is a constant.


_first_copy = compiled_by_size(first_copy)


def copies_of(x: Numbers, held: Numbers | None = None) -> Numbers:
    """For each row, the first that equals it and is held as it is; on the host, in all digits."""
    if namespace(x, held) is not np:
        return jax.device_get(_first_copy(x, held))
    rows = np.ascontiguousarray(x if held is None else np.column_stack([x, held])) + 0  # No −0.
    _, first, group = np.unique(rows.view(f"V{rows[0].nbytes}"), True, True)
    return first[group.ravel()]


def _rough_median(x: Numbers) -> np.ndarray:
    some = np.sort(np.asarray(x[subsample(len(x), 64)], float), axis=0)
    return some[len(some) // 2]


def centred(x: Numbers) -> tuple[Numbers, Numbers]:
    """Concrete rows less their rough median, so that float32 keeps their digits; and that."""
    if not isinstance(x, np.ndarray) and (is_traced(x, jax.device_put(0)) or is_spread(x)):
        return x, np.zeros(x.shape[1])
    origin = _rough_median(x)
    return x - origin[None], origin


def comparable(draws: Numbers, weights: Numbers | None, *others: Numbers) -> list[Numbers]:
    """Draws and others in units that float32 can hold, with rounding noise made constant.

    Only draws on the host have digits to lose; others are left as they are.
    """
    if not isinstance(draws, np.ndarray) or is_traced(weights):
        return [draws, *others]
    held = draws if weights is None else draws[np.asarray(weights) > 0]
    with np.errstate(all="ignore"):
        origin, span = _rough_median(held), np.ptp(held, axis=0)
        single = (held[:64].astype(np.float32) == held[:64]).all(axis=0)
        eps = np.where(single, np.finfo(np.float32).eps, np.finfo(float).eps)
        whole = (held[:64] % 1 == 0).all(axis=0) & (span >= 1)
        constant = (span <= ROUNDING * eps * abs(origin)) & ~whole
        unit = np.where(constant, np.maximum(abs(origin), 1), span)
        scaled = (((rows - origin) / unit).clip(-1e30, 1e30) for rows in others)
        return [(draws - origin) * (~constant / unit), *scaled]


def comparable_scores(
    x: Numbers, scores: Numbers, weights: Numbers | None
) -> tuple[Numbers, Numbers, Numbers]:
    """Rows and scores in units that float32 can hold; and each column's unit, over the largest."""
    if not isinstance(x, np.ndarray) or is_traced(weights):
        return x, scores, np.ones(x.shape[1])
    held = x if weights is None else x[np.asarray(weights) > 0]
    span = np.ptp(held, axis=0)
    rows = (x - _rough_median(held)) / np.where(span > 0, span, 1)
    return rows, (scores * span).clip(-1e17, 1e17), (span / (span.max() or 1)).clip(1e-30)


def summing_to_one(weights: Numbers) -> Numbers:
    """Concrete weights in float64, with a sum of exactly one if they miss it only by rounding.

    In float32, a hundred weights of 0.01 shift the mean of values near 10⁶ by 0.02.
    """
    if is_traced(weights) or is_spread(weights):
        return weights
    exact = np.asarray(weights, float)
    rounded = abs(exact.sum() - 1) < ROUNDING * np.finfo(np.float32).eps * abs(exact).sum()
    return exact / exact.sum() if rounded else exact
