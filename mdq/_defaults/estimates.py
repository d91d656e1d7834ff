"""The fits that `estimate` tries, which of them it believes, and when it doubts its input."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from mdq._discrepancy.blocks import stein_block, tiling
from mdq._pairwise.arrays import compiled
from mdq._sampling.whitening import of_sample, subsample
from mdq._solvers import controls
from mdq._solvers.controls import Fit, standard_error
from mdq.kernels import Gaussian, Kernel

# Up to so many distinct rows a kernel is fitted too; its eigendecompositions then take seconds.
KERNEL_ROWS = 2000
# Gaussian lengthscales, in units of √d after whitening: from steps and kinks to entire functions.
LENGTHS = (0.5, 1.0, 2.0, 4.0)
# As shares of the Gram matrix's trace: from just above its rounding, to smoothing noisy values.
RIDGES = (1e-14, 1e-12, 1e-9, 1e-6, 1e-4, 1e-2)
# A polynomial costs rows × terms² operations, and folds × terms² numbers of memory.
MOST_TERMS, MOST_OPERATIONS = 1500, 1e11
# Small enough to waste little on padding, and large enough to hide a call's overhead.
TILE = 256
# A long chain is held out a tenth at a time, which costs a fit little.
FOLDS = 10
# Independent draws seldom show a longer autocorrelation time than this by chance.
CHANCE_MEMORY = 2.0
# With fewer independent draws than this, an autocorrelation time is itself underestimated.
FEWEST_DRAWS = 25
# The least of many estimated errors is too low, and no held-out row shows what a fit does beyond
# the last point. So the error includes the disagreement among fits, each counted by this power of
# its precision. On five test laws, a higher power covered too seldom and a lower one was too wide.
PRECISION_POWER = 3
# A kernel fit with less than NEAR_EXACT of the mean's error errs only at the outermost draws, and
# far more when they are held out than when not. So its own error counts at this share. Placed
# points reach less far, and get no such allowance.
NEAR_EXACT, NEAR_EXACT_SHARE = 1e-3, 0.6
# A plain fit that lies more than this many errors from a richer one is biased by the excess.
CONSISTENT = 3.0
# A PointSet's weights only say which rows count most in a fit, so none may be zero or less.
LEAST_WEIGHT = 0.01
# No error is below this share of the largest value: an exact fit is exact only to rounding.
ROUNDING = 1e-15
# At a hard edge, so many outermost rows lie within this share of an sd; a normal tail needs over
# half an sd even among a million. Stein's identity must also fail there by so many errors.
EDGE_ROWS, EDGE_WIDTH, EDGE_ERRORS = 10, 0.25, 4.0


class Sample(NamedTuple):
    """Distinct rows in their first order, with each one's share of the whole."""

    z: Float[ndarray, "n d"]
    scores: Float[ndarray, "n d"]
    values: Float[ndarray, "n m"]
    shares: Float[ndarray, " n"]
    ordered: bool  # Whether neighbouring rows may be alike, as in a chain.

    def memory(self) -> float:
        """The longest autocorrelation time of a coordinate."""
        return float(controls.autocorrelation_time(self.z).max()) if self.ordered else 1.0

    def whitened(self) -> "Sample":
        """The sample in round coordinates, less those that never change."""
        moving = np.ptp(self.z, axis=0) > 0
        z, scores = self.z[:, moving], self.scores[:, moving]
        mean, factor = of_sample(z[subsample(len(z), KERNEL_ROWS + 20 * z.shape[1])])
        size = abs(factor).max(axis=1)
        z = (z - mean) / size @ np.linalg.inv(factor / size[:, None]).T
        return self._replace(z=z, scores=scores @ factor)


def _sizes(d: int, order: int, most: float) -> list[int]:
    """The number of controls at each order from 0 up, while there are no more than most."""
    sizes = (math.comb(d + degree, d) - 1 for degree in range(min(order, MOST_TERMS) + 1))
    return [size for size in sizes if size <= max(most, 0)]


def _block(n: int, memory: float) -> tuple[int, int]:
    """How many neighbouring rows to hold out together, and how many controls the rest can fit."""
    block = 1 if memory < CHANCE_MEMORY else max(1, min(math.ceil(2 * memory), n // FOLDS))
    return block, n - 2 * block


def default_fits(sample: Sample, order: int, memory: float) -> Iterator[Fit]:
    """Polynomials of each order, and then, unless the sample is long, kernels added to them."""
    z, scores, values, shares, _ = sample.whitened()
    n, d = z.shape
    if n > KERNEL_ROWS:
        sizes = _sizes(d, order, min(MOST_TERMS, 0.8 * n, max(d, (MOST_OPERATIONS / n) ** 0.5)))

        def make(rows: ndarray) -> ndarray:
            return controls.stein_polynomials(z[rows], scores[rows], len(sizes) - 1)

        yield from controls.polynomial_fits(values, shares, make, sizes, FOLDS)
        return
    block, most = _block(n, memory)
    sizes = _sizes(d, order, most)
    columns = controls.stein_polynomials(z, scores, len(sizes) - 1)
    # A polynomial that uses up most of the rows leaves a kernel nothing to fit.
    partner = max(size for size in sizes if size <= n / 2)
    for size in sizes:
        lengths = LENGTHS if size == partner and most > d else ()
        grams = (stein_gram(Gaussian(length * d**0.5), z, scores) for length in lengths)
        yield from controls.kernel_fits(values, shares, columns[:, :size], grams, RIDGES, block)


def textbook_fit(sample: Sample, kernel: Kernel, order: int) -> Fit:
    """The semi-exact control functional of one kernel, in the sample's own coordinates."""
    z, scores, values, shares, _ = sample
    order = len(_sizes(z.shape[1], order, len(z) - 2)) - 1
    columns = controls.stein_polynomials(z - shares @ z, scores, order)
    grams = [stein_gram(kernel, z, scores)]
    return list(controls.kernel_fits(values, shares, columns, grams, (controls.EPS,), 1))[-1]


_stein_block = compiled(stein_block)


def stein_gram(
    kernel: Kernel, z: Float[ndarray, "n d"], scores: Float[ndarray, "n d"]
) -> Float[ndarray, "n n"]:
    """K₀ in float64, however JAX is set, and in tiles of one shape, which compile once."""
    n, edge = len(z), min(TILE, tiling(kernel, z.shape[1], None).size)
    tiles = np.arange(-(-n // edge) * edge).clip(max=n - 1).reshape(-1, edge)
    sides = [(z[rows].T, scores[rows].T) for rows in tiles]
    with jax.enable_x64(True), jax.default_device("cpu"):
        blocks = [[np.asarray(_stein_block(kernel, *a, *b)) for b in sides] for a in sides]
    if not np.isfinite(gram := np.block(blocks)[:n, :n]).all():
        raise ValueError("kernel or its derivatives are not finite; check it at equal points")
    return gram


def choose(
    fits: Iterable[Fit], sample: Sample, given: Fit | None
) -> tuple[Float[ndarray, " m"], Float[ndarray, " m"]]:
    """For each integrand the estimate of least error, or else the given fit's; and its error."""

    def judge(fit: Fit) -> tuple:
        error = standard_error(fit, sample.shares, sample.ordered)
        return fit.weights @ sample.values, error, fit.has_kernel

    values, errors, has_kernel = map(np.array, zip(*map(judge, fits), strict=True))
    for i in np.flatnonzero(~has_kernel[:-1]):
        excess = abs(values[i + 1 :] - values[i]) - CONSISTENT * errors[i + 1 :]
        errors[i] = np.maximum(errors[i], excess.max(axis=0))
    errors += np.finfo(float).tiny
    least, value = errors.min(axis=0), np.take_along_axis(values, errors.argmin(axis=0)[None], 0)[0]
    value = value if given is None else given.weights @ sample.values
    votes = (least / errors) ** PRECISION_POWER
    spread = np.sqrt(np.average((values - value) ** 2, axis=0, weights=votes))
    by_kernel = has_kernel[errors.argmin(axis=0)]
    near_exact = by_kernel & sample.ordered & (least < NEAR_EXACT * errors[0])
    error = np.hypot(np.where(near_exact, NEAR_EXACT_SHARE, 1) * least, spread)
    if given is not None:
        return value, error
    # Kernel fits that disagree, as they do on the shares of far modes, lose to a polynomial.
    plain = np.where(has_kernel[:, None], np.inf, errors).argmin(axis=0), np.arange(len(value))
    worse = by_kernel & (error > errors[plain])
    return np.where(worse, values[plain], value), np.where(worse, errors[plain], error)


def rounding(sample: Sample) -> float:
    """The least error, as a share of the largest value. Scores from float32 set a higher one."""
    single = (sample.scores.clip(-1e38, 1e38).astype(np.float32) == sample.scores).all()
    return float(np.finfo(np.float32).eps) if single else ROUNDING


def hard_edge(sample: Sample) -> tuple[int, float] | None:
    """A coordinate and a value at which the points stop short although their density does not.

    E[1 + s·(x − c)] is zero for any c, unless the density is cut off on the side far from c.
    """
    if len(sample.z) < 5 * EDGE_ROWS:
        return None
    for j, (x, s) in enumerate(zip(sample.z.T, sample.scores.T, strict=True)):
        ranked = np.sort(x)
        for side in (ranked, ranked[::-1]):
            if abs(side[EDGE_ROWS] - side[0]) < EDGE_WIDTH * x.std():
                flux = 1 + s * (x - side[-1])
                mean = sample.shares @ flux
                terms = (sample.shares * (flux - mean))[:, None]
                memory = controls.autocorrelation_time(terms)[0] if sample.ordered else 1
                if mean > EDGE_ERRORS * np.sqrt(memory * np.sum(terms**2)):
                    return j, float(side[0])
    return None
