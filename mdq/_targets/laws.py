"""Distributions of one input, each as a map from a normal score z to F⁻¹(Φ(z)), and back."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.names import listed
from mdq._runtime.host import is_known_true, special
from mdq._statistics.rows import inverse_cdf
from mdq._stored import Stored
from mdq.core._arguments import as_finite, require, require_concrete
from mdq.core._arrays import Numbers, namespace

REACH = 6.0  # Normal scores are kept within this, beyond which lies 1e-9 of the mass.
NOT_TRACED = "SciPy's laws cannot be traced; under jit, grad or vmap use NumPyro's"


def no_derivative(name: str) -> str:
    return (
        f"{name} is discrete, so its points have no derivative in its probabilities or its "
        "correlation; use jax.lax.stop_gradient on them, or sum over its values yourself"
    )


class Law(eqx.Module, Stored):
    """The law of one input. Its values are numbers; a category's is its place among the labels."""

    discrete: ClassVar[bool] = False

    @abc.abstractmethod
    def quantile(self, z: Numbers) -> Numbers:
        """F⁻¹(Φ(z))."""

    @abc.abstractmethod
    def level(self, x: Numbers, share: Numbers) -> Numbers:
        """P(X < x) + share × P(X = x)."""

    def decode(self, x: Numbers) -> Numbers:
        """Values as the user sees them."""
        return x

    def admits(self, x: Numbers) -> Numbers:
        """Whether the law can give each number."""
        low, lower, upper, high = self.quantile(np.array([-8.0, -1.0, 1.0, 8.0]))
        # A file may have rounded a number across a bound.
        slack = 0.01 * (upper - lower) + 1e-3 * abs(low) * (low == high)
        wrong_sign = ((low >= 0) & (x < 0)) | ((high <= 0) & (x > 0))
        return (x >= low - slack) & (x <= high + slack) & ~wrong_sign

    def encode(self, values: PyTree, name: str) -> Numbers:
        """The user's values as numbers."""
        x = as_finite(values, name)
        return require(self.admits(x), x, name, "in the support of its law")

    def tabulated(self) -> "Law":
        """The same law as arrays alone, which a file can hold."""
        return self


class Fixed(Law):
    """A number that does not vary."""

    value: Numbers

    def quantile(self, z: Numbers) -> Numbers:
        return namespace(self.value).broadcast_to(self.value, z.shape).copy()

    def level(self, x: Numbers, share: Numbers) -> Numbers:
        return share


class Quantiles(Law):
    """A continuous law, as rising values and their normal scores."""

    scores: Numbers
    values: Numbers

    def quantile(self, z: Numbers) -> Numbers:
        return namespace(self, z).interp(z, self.scores, self.values)

    def level(self, x: Numbers, share: Numbers) -> Numbers:
        z = namespace(self, x).interp(x, self.values, self.scores)
        return special(z).ndtr(z)


class Counts(Law):
    """A law of whole numbers plus an offset, in cells of equally likely ones.

    A cell holds the numbers from its edge up to the next, and levels are P(X < edge).
    """

    edges: Numbers
    levels: Numbers
    offset: Numbers
    discrete: ClassVar[bool] = True

    def quantile(self, z: Numbers) -> Numbers:
        xp, u = namespace(self, z), special(z).ndtr(z)
        u = u.clip(1e-15, 1 - xp.finfo(self.levels.dtype).eps)
        return xp.floor(xp.interp(u, self.levels, self.edges)) + self.offset

    def level(self, x: Numbers, share: Numbers) -> Numbers:
        xp = namespace(self, x)
        return xp.interp(xp.round(x - self.offset) + share, self.edges, self.levels)

    def admits(self, x: Numbers) -> Numbers:
        xp = namespace(self, x)
        whole = xp.round(x - self.offset)
        possible = xp.pad(xp.diff(self.levels) > 0, 1)[xp.searchsorted(self.edges, whole, "right")]
        return possible & (abs(x - self.offset - whole) < 1e-5)

    def decode(self, x: Numbers) -> Numbers:
        return x if is_known_true(self.offset != 0) else x.astype(int)


class Categories(Law):
    """A finite law: of the labels if there are any, and otherwise of rising numbers."""

    probabilities: Numbers
    values: Numbers
    labels: tuple = eqx.field(default=(), static=True)
    discrete: ClassVar[bool] = True

    def quantile(self, z: Numbers) -> Numbers:
        places = inverse_cdf(self.probabilities, special(z).ndtr(z))
        return namespace(self, z).asarray(self.values)[places]

    def level(self, x: Numbers, share: Numbers) -> Numbers:
        xp = namespace(self, x)
        edges = xp.concatenate([xp.zeros(1), self.probabilities.cumsum()])
        below, above = (edges[xp.searchsorted(self.values, x, side)] for side in ("left", "right"))
        return below + share * (above - below)

    def admits(self, x: Numbers) -> Numbers:
        return self.level(x, np.ones(1)) > self.level(x, np.zeros(1))

    def decode(self, x: Numbers) -> Numbers:
        if not self.labels:
            return x.astype(self.values.dtype)
        labels = label_array(self.labels)
        if labels.dtype.kind in "biuf":
            return namespace(x).asarray(labels)[x.astype(int)]
        require_concrete(
            f"the labels {listed(self.labels)} cannot be traced; under jit, grad or vmap, use "
            "numbers as labels",
            x,
        )
        return labels[np.asarray(x, int)]

    def encode(self, values: PyTree, name: str) -> Numbers:
        if not self.labels:
            return super().encode(values, name)
        if (
            isinstance(values, jax.Array)
            and (labels := label_array(self.labels)).dtype.kind in "biuf"
        ):
            x = as_finite(values, name)
            gaps = abs(x[:, None] - labels[None])
            x = require(gaps.min(axis=1) <= 1e-6 * abs(x), x, name, f"one of {listed(self.labels)}")
            return gaps.argmin(axis=1) + 0 * x  # So that a NaN stays one.
        places = {label: place for place, label in enumerate(self.labels)}
        # float32 does not give back the label 0.1.
        places |= {float(np.float32(a)): i for a, i in places.items() if isinstance(a, float)}
        cells = np.asarray(values, object).tolist()
        if unknown := [row for row, cell in enumerate(cells) if cell not in places]:
            raise ValueError(
                f"{name} must be one of {listed(self.labels)}, but row {unknown[0]} holds "
                f"{cells[unknown[0]]!r}"
            )
        return np.array([places[cell] for cell in cells], float)


def label_array(labels: tuple | list) -> np.ndarray:
    """Labels as an array of numbers or of text, or else of the objects themselves."""
    kinds = (str, bool | np.bool, int | float | np.number)
    if any(all(isinstance(label, kind) for label in labels) for kind in kinds):
        array = np.array(labels)
        if array.tolist() == list(labels) and not any(hasattr(a, "_value_") for a in labels):
            return array
    return np.fromiter(labels, object, len(labels))


def scipy_quantile(law: Any, z: Numbers) -> np.ndarray:
    """F⁻¹(Φ(z)) of a SciPy law. Each tail is measured from its own end, which keeps its digits."""
    lower, upper = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
    z = np.asarray(z, float)
    x, tail = np.empty(z.shape), special().ndtr(-abs(z))
    for side, inverse in ((z <= 0, lower), (~(z <= 0), upper)):
        x[side] = inverse(tail[side]) if side.any() else 0
    return x


class SciPyLaw(Law):
    """A continuous distribution of scipy.stats, and a table that has been verified against it."""

    law: Any = eqx.field(static=True)
    table: Quantiles

    def quantile(self, z: Numbers) -> Numbers:
        require_concrete(NOT_TRACED, z)
        return scipy_quantile(self.law, z)

    def level(self, x: Numbers, share: Numbers) -> Numbers:
        require_concrete(NOT_TRACED, x)
        return self.law.cdf(x)

    def tabulated(self) -> Law:
        return self.table


class SciPyCounts(SciPyLaw):
    """A discrete one, as pickles of version 0.2 name it. Marginals reads its law afresh."""
