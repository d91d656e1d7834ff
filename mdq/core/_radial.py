"""Tiles of radial kernels, φ(t) with t = |(x − y) / lengths|², from a few inner products a pair."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from mdq.core._arrays import Block, Columns, Points, Weights, flat_rows, matmul
from mdq.core._geometry import column_separations, inner, is_column, separations
from mdq.core._tiles import WeightedRows


def slope_of(f: Callable) -> Callable:
    """The derivative of an elementwise function."""
    return lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]


def _columns(*rows: PyTree) -> list[Columns]:
    return [flat_rows(each).T for each in rows]


class RadialForm(NamedTuple):
    """A radial kernel, as its tiles need it. The three tiles are those of `Kernel`.

    Attributes:
        profile: φ, an elementwise function.
        lengths: A scalar, or one for each coordinate.
        has_kink: Whether φ has odd powers of √t, which magnify any error in a small t.
        is_gaussian: Whether φ′ = −φ/2, which saves a matrix product.
    """

    profile: Callable[[Array], Array]
    lengths: Array
    has_kink: bool
    is_gaussian: bool

    def tile(self, a: PyTree, b: PyTree) -> Block:
        x, y = _columns(a, b)
        return self.profile(*separations(x, y, 1 / self.lengths, exact=self.has_kink))

    def stein_tile(self, a: tuple, b: tuple) -> Block:
        """φ s·r − 2φ′ [(s − r)·Λ²(x − y) + tr Λ²] − 4φ″ |Λ²(x − y)|², with Λ = 1 / lengths.

        The terms are found in units of the shortest length, which keeps them within range.
        """
        x, s, y, r = _columns(*a, *b)
        unit, measure = jnp.min(self.lengths), partial(separations, x, y, exact=self.has_kink)
        if self.lengths.ndim == 0 and is_column(x, y):
            t, products, crossed = column_separations(x, y, s, r, exact=self.has_kink)
            t, products = t * (1 / unit**2), products * unit**2
            stretched, trace = t, len(x)
        elif self.lengths.ndim == 0:
            t, products, both = measure(1 / unit, (s * unit, r * unit))
            crossed, stretched, trace = both - products, t, len(x)
            if self.is_gaussian:
                return self.profile(t) * (both + trace - t) * (1 / unit**2)
        else:
            ratios = unit / self.lengths
            scores = tuple(each * unit * ratios[:, None] for each in (s, r))
            t, products, both = measure(1 / self.lengths, scores)
            crossed = both - products
            (stretched,) = measure(ratios / self.lengths)
            products, trace = inner(s * unit, r * unit), jnp.sum(ratios**2)
        phi, slope = self.profile, slope_of(self.profile)
        k0 = phi(t) * products - 2 * slope(t) * (crossed + trace)
        return (k0 - 4 * slope_of(slope)(t) * stretched) * (1 / unit**2)

    def svgd_tile(self, a: WeightedRows, b: WeightedRows) -> tuple[Points, Points]:
        x, s, y, r = _columns(*a.features, *b.features)
        (t,) = separations(x, y, 1 / self.lengths, exact=self.has_kink)
        blocks = [self.profile(t)] + ([] if self.is_gaussian else [slope_of(self.profile)(t)])
        on_a = self._drift(x, y, r, b.weights, [block.T for block in blocks])
        return on_a.T, self._drift(y, x, s, a.weights, blocks).T

    def _drift(self, x: Columns, y: Columns, r: Columns, w: Weights, blocks: list) -> Columns:
        """Σ_j w_j [φ r_j + 2φ′ Λ²(y_j − x_i)], from blocks of φ and φ′ whose rows are y's."""
        stretch = jnp.broadcast_to(2 / self.lengths**2, x.shape[:1])[:, None]
        x, y = x - y[:, :1], y - y[:, :1]
        if self.is_gaussian:
            sums = matmul(jnp.vstack([r - stretch / 2 * y, jnp.ones_like(w)]) * w[None], blocks[0])
            return sums[:-1] + stretch / 2 * x * sums[-1:]
        sums = matmul(jnp.vstack([y, jnp.ones_like(w)]) * w[None], blocks[1])
        return matmul(r * w[None], blocks[0]) + stretch * (sums[:-1] - x * sums[-1:])


def merge_forms(forms: Sequence[RadialForm], combine: Callable[[list[Array]], Array]) -> RadialForm:
    """One form for a function of several that have scalar lengths, so that they share distances."""
    # The result is the same in any unit, so the unit needs no derivative.
    unit = jax.lax.stop_gradient(reduce(jnp.minimum, [form.lengths for form in forms]))
    ratios = [(unit / form.lengths) ** 2 for form in forms]

    def profile(t: Array) -> Array:
        return combine([form.profile(t * ratio) for form, ratio in zip(forms, ratios, strict=True)])

    return RadialForm(profile, unit, any(form.has_kink for form in forms), is_gaussian=False)
