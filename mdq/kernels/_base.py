"""Single points as vectors, and the polynomial kernel."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from mdq.core._arguments import (
    as_count,
    as_finite,
    is_traced,
    require,
)
from mdq.core._arrays import (
    Block,
    Numbers,
    Points,
    Scalar,
    Vector,
    count_coordinates,
    flat_rows,
    matmul,
    namespace,
)
from mdq.core._geometry import coordinate_sum, inner
from mdq.core._kernel import Function, Kernel, Multiple, Product, Sum  # noqa: F401  # Pickles name these.
from mdq.core._tiles import Tiling, WeightedRows, product_tiling
from mdq.kernels._warning import warn


class Polynomial(Kernel):
    """(offset + x·y)^degree. It sees moments up to its degree, and nothing else.

    Args:
        degree: A whole number, 1 or more.
        offset: Zero or more.

    Example:
        >>> float(kernels.Polynomial(2)(1.0, 2.0))
        9.0
    """

    degree: int = eqx.field(static=True)
    offset: Numbers

    def __init__(self, degree: int, offset: ArrayLike = 1.0) -> None:
        self.degree = as_count(degree, "degree")
        offset = as_finite(offset, "offset")
        if offset.ndim:
            raise ValueError(f"offset must be a scalar; got shape {offset.shape}")
        self.offset = require(offset >= 0, offset, "offset", "zero or more")

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        x, y = as_vectors(x, y)
        return (jnp.sum(x * y) + self.offset) ** self.degree

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return (inner(flat_rows(a).T, flat_rows(b).T) + self.offset) ** self.degree

    def tiling(self, a: PyTree) -> Tiling:
        return product_tiling(count_coordinates(a))

    def stein_tile(self, a: tuple, b: tuple) -> Block:
        """φ s·r + φ′ (x·s + y·r + d) + φ″ x·y, for the kernel φ(x·y)."""
        x, s, y, r = (flat_rows(rows).T for rows in (*a, *b))
        own = coordinate_sum(x * s)[:, None] + coordinate_sum(y * r)[None, :] + len(x)
        p, products = self.degree, inner(x, y)
        u = products + self.offset
        k0 = u**p * inner(s, r) + p * u ** (p - 1) * own
        return k0 if p == 1 else k0 + p * (p - 1) * u ** (p - 2) * products

    def svgd_tile(self, a: WeightedRows, b: WeightedRows) -> tuple[Points, Points]:
        (x, s), (y, r) = map(flat_rows, a.features), map(flat_rows, b.features)
        u, v, w = inner(x.T, y.T) + self.offset, a.weights, b.weights
        block, slopes = u**self.degree, self.degree * u ** (self.degree - 1)
        on_a = matmul(block, w[:, None] * r) + x * matmul(slopes, w)[:, None]
        return on_a, matmul(block.T, v[:, None] * s) + y * matmul(v, slopes)[:, None]


def as_vectors(x: PyTree, y: PyTree) -> tuple[Vector, Vector]:
    """Two points, which may be scalars, lists or pytrees, as vectors of one length."""
    if np.ndim(x if eqx.is_array(x) else 0) == 2 and len(x) > 1 and not is_traced(x, y):
        warn(
            f"x has shape {x.shape}, and a kernel takes it as one point; for the values at all "
            "pairs of rows use mdq.core.gram(kernel, x, y), and if it is one point, flatten it"
        )
    xp = namespace(x, y)  # Host points stay there, so that their difference keeps its digits.
    x, y = (xp.concatenate([xp.ravel(a) for a in jax.tree.leaves(p)]).astype(float) for p in (x, y))
    if x.shape != y.shape:
        raise ValueError(f"x has {len(x)} coordinates but y has {len(y)}; pass two single points")
    return x, y
