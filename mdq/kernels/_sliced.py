"""A radial kernel as a mean over directions, whose sums take near-linear time (Hertrich, 2024)."""

import copy
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from mdq.core._arguments import as_count, as_key
from mdq.core._arrays import (
    Block,
    Index,
    Key,
    Points,
    Scalar,
    Weights,
    as_jax_key,
    count_rows,
    flat_rows,
    matmul,
    stream,
    subsample,
    take,
)
from mdq.core._geometry import distances
from mdq.core._kernel import Kernel, as_kernel, run_tiles
from mdq.core._tiles import Tiling, product_tiling
from mdq.kernels import _lines
from mdq.kernels._base import as_vectors
from mdq.kernels._lines import LogLine, PeriodicLine
from mdq.kernels._radial import IMQ, Energy, Gaussian, Matern, RadialKernel
from mdq.kernels._slices import (
    Directions,
    draw_directions,
    mean_over,
    sums_by_sorting,
    sums_on_grids,
)

SURVEYED = 511  # So many rows show where the bulk lies, and whether a grid can tell them apart.
# A pair that shares a cell may be wrong by its width. If that error averages more than this share
# of a row's distance from the centre, the grid gives way to sorting.
BLUR = 3e-5
# A grid loses about a third of a cell's width, times Σv², from D². So it gives way too if D² is
# under so many times that product; but not in a descent, whose steps need no such digits.
LEAST_CELLS = 10


class Sliced(Kernel):
    """The mean over directions θ of a kernel on a line, f(θ·(x − y)), which approximates `base`.

    Its sums over n and m points take O((n + m) d · directions) time, on a grid along each
    direction. The error of a D² falls as 1/√directions, and by default is 1 to 5%. It
    serves MMD against a sample; it has no Stein kernel. A single value costs one term for each
    direction, so `gram`, `thin` and `greedy` are faster with the base itself.

    Args:
        base: `Energy`, `Gaussian`, `Matern`, or `IMQ` with its default beta.
        directions: How many. For d from 4 up to that, it is rounded up to a multiple of d.
        key: A JAX key or a seed for the directions; None is a fixed seed.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(20_000, 5))
        >>> round(float(mdq.mmd(x, x + 1, kernel=kernels.Sliced(kernels.Energy()))), 1)
        1.2
    """

    base: RadialKernel
    directions: int = eqx.field(static=True)
    key: Key = eqx.field(repr=False)
    for_descent: bool = eqx.field(default=False, static=True, repr=False)

    def __init__(
        self, base: Callable, directions: int = 256, *, key: Array | int | None = None
    ) -> None:
        self.base = _sliceable(as_kernel(base, "base"))
        self.directions, self.key = as_count(directions, "directions"), as_key(key)

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        x, y = as_vectors(x, y)
        return self.tile(jnp.asarray(x - y)[None], jnp.zeros((1, len(x))))[0, 0]

    def tile(self, a: PyTree, b: PyTree) -> Block:
        origin = jax.lax.stop_gradient(flat_rows(take(b, slice(1))))
        x, y = (self._scaled(flat_rows(rows) - origin) for rows in (a, b))
        directions, line = self._directions(x.shape[1]), self._periodic_line(x.shape[1])

        def along(theta: Directions, share: Array) -> Block:
            t = matmul(x, theta[0])[:, None] - matmul(y, theta[0])[None]
            return share[0] * (-t * jnp.sign(t) if line is None else line.value(t))

        return mean_over(along, directions, 1, None)

    def diagonal(self, a: PyTree) -> Float[Array, " n"]:
        return self.base.diagonal(a)

    def tiling(self, a: PyTree) -> Tiling:
        return Tiling(product_tiling(1).size)

    def pair_sum(
        self,
        x: PyTree,
        v: Weights,
        y: PyTree = None,
        w: Weights | None = None,
        *,
        mesh: Mesh | None = None,
    ) -> Scalar:
        if w is None:
            return run_tiles(Sliced._sums, self, None, x, v, mesh)
        return matmul(v, self.matvec(x, y, w, mesh=mesh))

    def matvec(self, x: PyTree, y: PyTree, v: Array, *, mesh: Mesh | None = None) -> Array:
        if count_rows(x) * len(v) <= _lines.PERIOD * (v.size // len(v)):  # Fewer pairs than nodes.
            return super().matvec(x, y, v, mesh=mesh)
        return run_tiles(Sliced._sums, self, x, x if y is None else y, v, mesh)

    def is_near_linear(self) -> bool:
        return True

    def is_differentiable(self) -> bool:
        return False

    def redrawn(self, number: Index) -> "Sliced":
        """The same kernel along other directions, for one round of a descent."""
        other, key = copy.copy(self), jax.random.key_data(stream(self.key, number))
        vars(other).update(key=key, for_descent=True)
        return other

    def _scaled(self, x: Points) -> Points:
        return x / self.base.lengths(x.shape[1])

    def _directions(self, d: int) -> Directions:
        """For Energy they are longer than one, so that −|θ·x| averages −|x|."""
        if type(self.base) is not Energy:
            return draw_directions(as_jax_key(self.key), self.directions, d)
        if d == 1:
            return jnp.ones((1, 1))
        length = math.sqrt(math.pi) * math.exp(math.lgamma((d + 1) / 2) - math.lgamma(d / 2))
        return length * draw_directions(as_jax_key(self.key), self.directions, d)

    def _periodic_line(self, d: int) -> PeriodicLine | None:
        """None for Energy, which does not fall to zero, and so cannot wrap round."""
        d = max(d, 2)
        match self.base:
            case Gaussian():
                return PeriodicLine(_lines.gaussian_spectrum(d), d)
            case Matern(nu=nu):
                return PeriodicLine(_lines.matern_spectrum(d, nu), d)
            case IMQ():
                return PeriodicLine(_lines.imq_spectrum(d), d)
        return None

    @jax.numpy_rank_promotion("allow")
    @jax.numpy_dtype_promotion("standard")
    def _sums(self, x: PyTree, y: PyTree, v: Array, mesh: Mesh | None) -> Array:
        """K(x, y) v; or with no x, the number vᵀ K(y, y) v, for which no grid need be read."""
        sides = [flat_rows(rows) for rows in (x, y) if rows is not None]
        some, numbers = jax.lax.stop_gradient(_surveyed(sides, v))
        centre, d = jnp.median(some, axis=0), some.shape[1]
        *sides, some = (self._scaled(rows - centre) for rows in (*sides, some))
        directions = self._directions(d)
        problem = directions, None if x is None else sides[0], sides[-1], v, mesh
        if (line := self._periodic_line(d)) is not None:
            return sums_on_grids(line, *problem)
        if d == 1:
            return sums_by_sorting(*problem)
        line, too_coarse = _log_line(*jax.lax.stop_gradient((some, numbers, sides, directions)))
        on_grids = sums_on_grids(line, *problem)
        if x is None and not self.for_descent:  # As for a sample against its own near copy.
            too_coarse |= abs(on_grids) < LEAST_CELLS * line.width(line.scale) * matmul(v, v)
        return jax.lax.cond(too_coarse, lambda: sums_by_sorting(*problem), lambda: on_grids)


def _surveyed(sides: list[Points], v: Array) -> tuple[Points, Array]:
    """Some rows of the last side, by the size of their weights v, and some of any other side.

    Also a number for each, which is the same where a heavy row comes again.
    """
    *others, y = sides
    count, mass = min(len(y), SURVEYED), jnp.cumsum(abs(v).reshape(len(y), -1).sum(axis=1))
    levels = (subsample(count * SURVEYED, count) + 0.5) / (count * SURVEYED)
    rows = jnp.searchsorted(mass, levels * mass[-1])
    some = jnp.vstack([y[rows], *(x[subsample(len(x), SURVEYED)] for x in others)])
    return some, jnp.append(rows, len(y) + jnp.arange(len(some) - count))


def _log_line(
    some: Points, numbers: Array, sides: list[Points], directions: Directions
) -> tuple[LogLine, Array]:
    """A grid for centred rows; and whether it would blur them, as it would a tight, far cluster."""
    radii = jnp.linalg.norm(some, axis=1)
    farthest = jnp.stack([jnp.linalg.norm(rows, axis=1).max() for rows in sides]).max()
    scale = jnp.where((median := jnp.median(radii)) > 0, median, 1)
    line = LogLine(scale, farthest * jnp.linalg.norm(directions[0]))
    widths = line.width(radii)[:, None]
    close = (distances(some, some) <= widths) & (numbers[:, None] != numbers[None])
    return line, jnp.mean(close * widths) > BLUR * scale


def _sliceable(base: Kernel) -> RadialKernel:
    kind = type(base)
    usual = kind is not IMQ or type(getattr(base, "beta", None)) is float
    if isinstance(base, RadialKernel) and kind in (Energy, Gaussian, Matern, IMQ) and usual:
        return base
    name = {"IMQ": "IMQ with this beta", "Function": "a plain function"}.get(kind.__name__)
    raise ValueError(
        f"base: {name or kind.__name__} has no form on a line that Sliced knows; pass Energy, "
        "Gaussian, Matern, or IMQ with its default beta. Slice before you add, multiply or whiten, "
        "as in Whitened(Sliced(k1) + 2 * Sliced(k2), mean, factor)"
    )
