"""A radial kernel as a mean over directions, whose sums take near-linear time (Hertrich, 2024)."""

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
from mdq.kernels._slices import Directions, draw_directions, mean_over, sliced_sums

SURVEYED = 511  # So many rows show where the bulk lies, and whether a grid can tell them apart.
UNRESOLVED = 1e-3  # If a larger share of their pairs lie within one cell, sorting takes over.


class Sliced(Kernel):
    """The mean over directions θ of a kernel on a line, f(θ·(x − y)), which approximates `base`.

    Its sums over n and m points take O((n + m) d · directions) time, on a grid along each
    direction. The error of a D² falls as 1/√directions, and is typically 1 to 3% by default. It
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
        return eqx.tree_at(lambda k: k.key, self, jax.random.key_data(stream(self.key, number)))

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
        """K v; or with no x, vᵀ K v."""
        sides = [flat_rows(rows) for rows in (x, y) if rows is not None]
        some = jnp.vstack([rows[subsample(len(rows), SURVEYED // len(sides))] for rows in sides])
        centre = jax.lax.stop_gradient(jnp.median(some, axis=0))
        *sides, some = (self._scaled(rows - centre) for rows in (*sides, some))
        x, y, d = None if x is None else sides[0], sides[-1], len(centre)
        directions = self._directions(d)

        def sums(line: PeriodicLine | LogLine | None) -> Array:
            return sliced_sums(line, directions, x, y, v, mesh)

        if (line := self._periodic_line(d)) is not None or d == 1:
            return sums(line)
        line, too_coarse = _survey(*jax.lax.stop_gradient((some, sides, directions)))
        return jax.lax.cond(too_coarse, lambda: sums(None), lambda: sums(line))


def _survey(some: Points, sides: list[Points], directions: Directions) -> tuple[LogLine, Array]:
    """A grid for centred rows; and whether it would blur them, as it would a tight, far cluster."""
    radii = jnp.linalg.norm(some, axis=1)
    farthest = jnp.stack([jnp.linalg.norm(rows, axis=1).max() for rows in sides]).max()
    scale = jnp.median(radii)
    line = LogLine(jnp.where(scale > 0, scale, 1), farthest * jnp.linalg.norm(directions[0]))
    close = distances(some, some) <= line.width(radii)[:, None]
    return line, close.sum() - len(some) > UNRESOLVED * len(some) ** 2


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
