"""The kernels that the Build functions choose and return, traced or not. These may improve."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from mdq._inputs.digits import centred
from mdq._runtime.compiling import compiled_by_size, compiled_hastily
from mdq._runtime.control import when
from mdq._runtime.host import to_host
from mdq._runtime.sharding import gather
from mdq._sampling.pool import Sample
from mdq._statistics.clusters import MOST_MODES, Pilot, frame_of_sample, has_one_mode
from mdq._statistics.rows import systematic
from mdq._statistics.whitening import sample_frame, target_frame, within_groups
from mdq._targets.density import scores_of
from mdq._targets.known import (
    Empirical,
    Known,
    Normal,
    Uniform,
    components,
    count_sample_rows,
    is_made_of,
    pooled_rows,
)
from mdq._targets.sphere import PARTICLES, Sphere
from mdq.core._arguments import as_floats, as_key, outside_any_trace, require_concrete
from mdq.core._arrays import Numbers, Points, Weights, namespace
from mdq.kernels import IMQ, CentredL2, Energy, Gaussian, Kernel, Polynomial, Sliced, Whitened
from mdq.kernels._frame import Frame

# From so many points, or past so many rows of a sample, sums over all their pairs are sliced.
MANY_POINTS, MANY_ROWS = 10_000, 100_000
SHAPING_ROWS = 2048  # More hardly improve a whitening.
# In fewer dimensions wide terms would spoil the even spacing; in more, CentredL2 would drown them.
SMOOTH_BOX = range(3, 33)
ROWS_TO_DECORRELATE = 50  # For each coordinate. A covariance from fewer would bend a test's level.
FITTING_ROWS = 4096  # So many give the frame for herding.
# Whitening may narrow separate modes so many times. Past that, points in them fall on a line.
MOST_FLATTENING = 8
# On a sphere: IMQ lengthscales in units of the typical distance across a mode. The narrow term
# spaces points, and the wide one, times the third number, holds their spread. Placed one by one,
# points are thrown outward by a strong wide term. Fitted to von Mises–Fisher and Bingham laws.
TOGETHER, ONE_BY_ONE = (1.0, 3.0, 200.0), (0.7, 2.0, 1.0)

_within_groups = compiled_by_size(within_groups)


def _moving_kernel(d: int) -> Kernel:
    """For KSD in whitened coordinates, where two draws are about √(2d) apart.

    The narrow term spaces the points. The wide one holds their spread, which otherwise collapses;
    in high dimensions the linear one, which sees the covariance, has to help it.
    """
    typical, linear = np.sqrt(2 * d), Polynomial(1, offset=0.0)
    narrow = typical / 2 * min(1, d / 4)  # On a line or a plane, points stand much closer.
    return IMQ(narrow) + 36 * IMQ(3 * typical) + min(d / 500, 5 / d) * linear


def _picking_kernel(d: int, one_mode: Numbers | bool) -> Kernel:
    """Among fixed points a wide term would favour outliers, which an IMQ kernel barely sees.

    The linear term sees them at any distance, and holds the spread too; but it would shun any mode
    that lies far from the centre.
    """
    share = namespace(one_mode).where(one_mode, 1.5 * d / (d + 4) ** 2, 1e-30)
    return IMQ(0.6 * np.sqrt(2 * d) * d / (d + 1)) + Polynomial(1, offset=0.0) * share


def _pooled_factor(target: PyTree, centre: Numbers | None = None) -> Numbers:
    """The Cholesky factor of Normals' mean covariance, about their own means or about a centre."""
    xp, cov = namespace(target), 0
    if isinstance(target, Normal) and target.cov.ndim == 1:
        return xp.sqrt(target.cov)
    for share, part in components(target):
        offset = part.mean - (part.mean if centre is None else centre)
        cov = cov + share * (part.cov_matrix() + xp.outer(offset, offset))
    return xp.linalg.cholesky(cov)


def for_stein(target: PyTree) -> Whitened:
    """For moving points by KSD toward a Normal, or a mixture of them."""
    mean = target.moments()[0]
    return Whitened(_moving_kernel(len(mean)), mean, _pooled_factor(target))


@compiled_hastily
def _shape_of_modes(
    x: Points, scores: Points | None, weights: Weights, modes: Array, count: int, robust: bool
) -> tuple[Numbers, Numbers]:
    """The mean, and a factor of the covariance within modes. Scores make it that of the core."""
    rows, even = systematic(weights, SHAPING_ROWS), jnp.ones(SHAPING_ROWS)
    x = within_groups(x[rows], modes[rows], count) + x[rows].mean(axis=0, keepdims=True)
    if scores is None:
        frame = sample_frame(x, even, robust=robust)
    else:
        frame = target_frame(x, scores[rows], even)
    return frame.origin, frame.factor


def for_draws(sample: Sample, *, one_by_one: bool = False, robust: bool = True) -> Whitened:
    """For KSD, in the shape of a Density's draws. Only a descent needs it to be robust."""
    d, atlas, scores = sample.x.shape[1], sample.atlas, sample.scores if one_by_one else None
    shape = _shape_of_modes(sample.x, scores, sample.weights, sample.modes, atlas.capacity, robust)
    if one_by_one:
        return Whitened(_picking_kernel(d, to_host(atlas.count) == 1), *shape)
    return Whitened(_moving_kernel(d), *shape)


def in_units(x: Numbers, weights: Numbers) -> Frame:
    """A frame in which float32 can hold the rows, and which rounds none of them."""
    xp = namespace(x, weights)
    origin = xp.asarray(x)[xp.argmax(weights)]
    reach = xp.where(weights[:, None] > 0, abs(x - origin[None]), 0).max(axis=0)
    return Frame(origin, 2 ** xp.ceil(xp.log2(xp.where(reach > 0, reach, 1))), len(origin))


@compiled_hastily
def _shape_of_rows(x: Points, weights: Weights) -> tuple[Numbers, Numbers]:
    if len(x) > SHAPING_ROWS:
        x, weights = x[systematic(weights, SHAPING_ROWS)], jnp.ones(SHAPING_ROWS)
    frame = sample_frame(x, weights)
    return frame.origin, frame.factor


def _whitening_of(x: Numbers, weights: Numbers, *, full: bool = True) -> tuple[Numbers, Numbers]:
    """The rows' mean, and a factor of their covariance; or, unless it is full, their sds."""
    units = in_units(x, weights)
    mean, factor = to_host(_shape_of_rows(units.whiten(x), weights), float)
    if factor.ndim == 2 and not full:
        factor = (factor**2).sum(axis=1) ** 0.5
    return units.restore(mean), factor * (
        units.factor[:, None] if factor.ndim == 2 else units.factor
    )


def for_mmd(target: PyTree, *, together: bool = False, sliced: bool = False) -> Whitened:
    """For a target that is known in full. That of a sample may be sliced.

    Points that move together can meet heavy, wide terms too, which serve smooth integrands. Points
    that are picked one by one would be thrown outward by them.
    """
    if not isinstance(target, Known):
        raise TypeError("a target of your own has no defaults; pass kernel, and init if any")
    if isinstance(target, Uniform):
        d, kernel = len(target.low), CentredL2()
        if together and d in SMOOTH_BOX:
            kernel += Gaussian(math.sqrt(d / 12)) + 30 * Gaussian(math.sqrt(d / 3))
        return Whitened(kernel, target.low, target.high - target.low)
    if is_made_of(target, Empirical):
        kernel = Sliced(Energy()) if sliced else Energy()
        return Whitened(kernel, *_whitening_of(*pooled_rows(target)))
    xp, (mean, variances) = namespace(target), target.moments()
    factor = _pooled_factor(target, mean) if is_made_of(target, Normal) else xp.sqrt(variances)
    # Gaussians, from below the narrowest component's scale to above the whole target's. With
    # multipliers in step with their lengthscales they resemble the Energy kernel; more of the
    # widest holds a single component's spread, but would drown a mixture's narrow ones.
    parts = [part for _, part in components(target) if not isinstance(part, Empirical)]
    least = 0.2 * xp.sqrt(xp.stack([part.moments()[1] / variances for part in parts]).min())
    lengths = [least * (2 / least) ** t for t in np.linspace(0, 1, 3 if len(parts) == 1 else 5)]
    *narrow, widest = (Gaussian(length * math.sqrt(len(mean))) * length for length in lengths)
    kernel = sum(narrow, (8 if len(parts) == 1 else 1) * widest)
    if together:  # Less so with narrow components, whose terms would be lost in the rounding.
        share, unit = xp.minimum(1, (least / 0.05) ** 2), math.sqrt(len(mean))
        kernel += Gaussian(unit) * (5 * share) + Gaussian(2 * unit) * (120 * share)
    return Whitened(kernel, mean, factor)  # pyright: ignore  # It takes sum() for an int.


def for_measuring(target: PyTree, n: int) -> Whitened:
    """For the discrepancy of n points that were fitted by another kernel."""
    rows = count_sample_rows(target)
    return for_mmd(target, sliced=n >= MANY_POINTS or rows > MANY_ROWS)


def for_scores(pilot: Pilot, origin: Numbers) -> Whitened:
    """For KSD, in the frame of the target behind rows that were centred on the origin."""
    one_mode, frame = jax.device_get((has_one_mode(pilot), pilot.frame))
    return Whitened(_picking_kernel(len(origin), one_mode), origin + frame.origin, frame.factor)


@compiled_by_size
def _unflattened(whole: Frame, within: Frame) -> Frame:
    ratios = within.whiten(whole.factor.T + within.origin * jnp.ones_like(whole.factor))
    ratio = jnp.linalg.norm(ratios, 2) if ratios.ndim == 2 else ratios.max()
    factor = jnp.where(ratio > MOST_FLATTENING, within.factor, whole.factor)
    return Frame(whole.origin, factor, len(factor))


def for_herding(x: Numbers, weights: Numbers, modes: Numbers | None = None) -> Whitened:
    """The Energy kernel, whitened; within modes, if the gaps between them would flatten them."""
    rows = np.arange(len(x))
    if len(x) > FITTING_ROWS:
        rows, weights = systematic(weights, FITTING_ROWS), np.ones(FITTING_ROWS)
    sample, origin = centred(gather(x, rows))
    frame = frame_of_sample(sample, weights)
    if modes is not None:
        labels = gather(modes, rows)

        def within_modes(whole: Frame) -> Frame:
            within = _within_groups(sample, labels, MOST_MODES)
            return _unflattened(whole, frame_of_sample(within, weights))

        frame = when(labels.max() > 0, within_modes, frame)
    mean, factor = jax.device_get((frame.origin, frame.factor))
    return Whitened(Energy(), origin + mean, factor)


@compiled_hastily
def _units_of_groups(x: Points, groups: Array) -> tuple[Numbers, Numbers]:
    """A centre; and a unit for each column, in which a row is about 1 from its group's mean."""
    centre = jnp.median(x, axis=0)
    gaps = abs(x - centre)
    # For a column that is mostly zero, this is the size of its other values, and not its small sd.
    size = jnp.nan_to_num(jnp.nanquantile(jnp.where(gaps > 0, gaps, jnp.nan), 0.9, axis=0), nan=1)
    spread = jnp.median(jnp.linalg.norm(within_groups(x / size, groups, len(x)), axis=1))
    return centre, size * jnp.where(spread > 0, spread, 1)


def for_small_groups(x: Numbers, weights: Numbers, groups: np.ndarray) -> Whitened:
    """For groups with too few points to hold a covariance.

    The Gaussian spaces them, the linear term holds their mean, and Energy reaches far rows.
    Whitening would spend those points on the directions in which the rows hardly vary.
    """
    rows = systematic(weights, SHAPING_ROWS)
    some, groups = gather(x, rows), np.unique(groups[rows], return_inverse=True)[1]
    units = in_units(some, np.ones(len(rows)))
    mean, scale = to_host(_units_of_groups(units.whiten(some), groups), float)
    kernel = Gaussian(1.0) + Polynomial(1, offset=0.0) + 0.1 * Energy()
    return Whitened(kernel, units.restore(mean), scale * units.factor)


def for_testing(x: Numbers, weights: Numbers) -> Whitened:
    """For a test by KSD that is the same in any units."""
    mean, factor = _whitening_of(x, weights, full=len(x) >= ROWS_TO_DECORRELATE * x.shape[1])
    return Whitened(IMQ(1.0), mean, factor)


def for_sphere(sphere: Sphere, draws: Numbers, one_by_one: bool) -> Kernel:
    """A mode of width σ has E|s|² = (d − 1)/σ², and two of its draws lie √(2(d − 1)) σ apart."""
    bend, scores = sphere.d - 1, as_floats(scores_of(sphere, draws), "scores")
    typical = bend * (2 / (namespace(scores).nanmean((scores**2).sum(axis=1)) + bend**2)) ** 0.5
    narrow, wide, multiplier = ONE_BY_ONE if one_by_one else TOGETHER
    return IMQ(narrow * typical) + multiplier * IMQ(wide * typical)


def for_known(target: Known, *, free: bool = False) -> Kernel:
    """For choosing among given points, or for weights. If their sum is free, Energy will not do."""
    if not isinstance(target, Sphere):
        kernel = for_mmd(target)
        if free and isinstance(kernel.base, Energy):
            return Whitened(IMQ(np.sqrt(len(kernel.mean))), kernel.mean, kernel.factor)
        return kernel
    if target.logdensity is None:
        return IMQ(1.0) if free else Energy()
    require_concrete("a Sphere with traced arrays has no default kernel; pass kernel", target)
    with outside_any_trace():  # Its draws are constants of any program that is traced.
        return for_sphere(target, target.tempered(PARTICLES, as_key(0)), False)
