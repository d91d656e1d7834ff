"""Distributions of one input, each as a map from a normal score z to F⁻¹(Φ(z)), and back."""

import abc
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Float, PyTree

from mdq._inputs.names import listed
from mdq._runtime.compiling import compiled_hastily
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.host import finest_precision, to_host
from mdq._statistics.rows import inverse_cdf
from mdq._stored import Stored
from mdq.core._arguments import as_finite, require, require_concrete, unless
from mdq.core._arrays import Numbers, namespace

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

NODES = 4097  # With so many, the trapezium rule gives each level to 5e-5 or better.
REACH = 6.0  # Normal scores are kept within this, beyond which lies 1e-9 of the mass.
TABLE = np.linspace(-REACH, REACH, 1025)  # As fine as that; and some of SciPy's laws are slow.
COUNTS = 2**16  # The most whole numbers over which a NumPyro law may spread.


def special(*arrays: Numbers) -> ModuleType:
    """SciPy's special functions for arrays on the host, and JAX's otherwise."""
    import scipy.special

    return scipy.special if namespace(arrays) is np else jax.scipy.special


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
        if self.discrete:
            return self.level(x, np.ones(1)) > self.level(x, np.zeros(1))
        low, lower, upper, high = self.quantile(np.array([-8.0, -1.0, 1.0, 8.0]))
        # A file may have rounded a number across a bound.
        slack = 0.01 * (upper - lower) + 1e-3 * abs(low) * (low == high)
        return (x >= low - slack) & (x <= high + slack)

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


class SciPyLaw(Law):
    """A frozen distribution of scipy.stats, or one of its newer random variables."""

    law: Any = eqx.field(static=True)

    def quantile(self, z: Numbers) -> Numbers:
        require_concrete("SciPy's laws cannot be traced; under jit, grad or vmap use NumPyro's", z)
        law, z = self.law, np.asarray(z, float)
        lower, upper = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
        # Each tail is measured from its own end, which keeps its digits.
        x, tail = np.empty(z.shape), special().ndtr(-abs(z))
        for side, inverse in ((z <= 0, lower), (~(z <= 0), upper)):
            x[side] = inverse(tail[side]) if side.any() else 0
        return x

    def level(self, x: Numbers, share: Numbers) -> Numbers:
        require_concrete("SciPy's laws cannot be traced; under jit, grad or vmap use NumPyro's", x)
        return self.law.cdf(x) - ((1 - share) * self.law.pmf(x) if self.discrete else 0)

    def tabulated(self) -> Law:
        x = self.quantile(TABLE)
        return Quantiles(TABLE[np.isfinite(x)], np.maximum.accumulate(x[np.isfinite(x)]))


class SciPyCounts(SciPyLaw):
    """A discrete one."""

    discrete: ClassVar[bool] = True

    def decode(self, x: Numbers) -> Numbers:
        return x if (self.quantile(TABLE[::64]) % 1).any() else x.astype(int)

    def tabulated(self) -> Law:
        x = self.decode(np.unique(self.quantile(TABLE)))
        if x.dtype.kind == "i" and np.ptp(x) < 2**20:
            x = int(x[0]) + np.arange(int(np.ptp(x)) + 1)
        return Categories(np.diff(self.law.cdf(x), prepend=0), x)


@compiled_hastily
def _integrate(law: "Distribution") -> Quantiles:
    """The quantiles of a NumPyro law from its density, as many have no inverse CDF.

    The trapezium rule runs over the unconstrained coordinate t, on nodes centre + scale × sinh(u).
    They are first drawn in, a few times, on where the mass is.
    """
    from numpyro.distributions import biject_to

    def log_p(law: "Distribution", t: Float[Array, " k"]) -> Float[Array, " k"]:
        bijection = biject_to(law.support)
        return law.log_prob(x := bijection(t)) + bijection.log_abs_det_jacobian(t, x)

    def nodes(centre: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        u = jnp.linspace(
            jnp.asinh((low - centre) / scale), jnp.asinh((high - centre) / scale), NODES
        )
        return centre + scale * jnp.sinh(u), jnp.log(jnp.cosh(u))

    def zoom(_: Array, grid: tuple) -> tuple:
        t, log_width = nodes(*grid)
        logs = log_p(jax.lax.stop_gradient(law), t) + log_width
        logs = jnp.where(jnp.isfinite(logs), logs, -jnp.inf)
        at = jnp.searchsorted(jax.nn.softmax(logs).cumsum(), jnp.array([0.25, 0.5, 0.75]))
        held, finite = logs > logs.max() - 30, jnp.isfinite(logs)
        held = finite & (held | jnp.roll(held, 1) | jnp.roll(held, -1))
        scale = t[jnp.minimum(at[2] + 1, NODES - 1)] - t[jnp.maximum(at[0] - 1, 0)]
        low, high = jnp.where(held, t, jnp.inf).min(), jnp.where(held, t, -jnp.inf).max()
        return t[at[1]], scale, low, high

    widest = tuple(jnp.asarray([0.0, 1e-12, -1e18, 1e18]))
    t, log_width = nodes(*jax.lax.stop_gradient(jax.lax.fori_loop(0, 5, zoom, widest)))
    heights = jax.nn.softmax(log_p(law, t) + log_width)
    cells = (heights[1:] + heights[:-1]) / (heights[1:] + heights[:-1]).sum()
    below, above = cells.cumsum()[:-1], cells[::-1].cumsum()[::-1][1:]
    tail = jax.scipy.special.ndtri(jnp.where(below < above, below, above).clip(1e-15))
    return Quantiles(jnp.where(below < above, tail, -tail), biject_to(law.support)(t[1:-1]))


@compiled_hastily
def _enumerate(law: "Distribution") -> Categories:
    """The whole numbers around the mean of a NumPyro law, and their probabilities."""
    start = jnp.maximum(getattr(law.support, "lower_bound", 0), jnp.nan_to_num(law.mean) - 2**15)
    values = start.astype(int) + jnp.arange(COUNTS)
    inside = law.support(values)  # pyright: ignore[reportOptionalCall]
    chances = jnp.exp(law.log_prob(jnp.where(inside, values, values[0])))
    return Categories(jnp.where(inside, chances, 0), values)


def _of_numpyro(law: "Distribution", name: str) -> Law:
    if law.batch_shape or law.event_shape:
        raise ValueError(f"{name} has shape {law.shape()}; give each number a name and a law")
    law = jax.tree.map(lambda a: np.asarray(a) if type(a) in (int, float) else a, law)
    with finest_precision(law) as (law,):
        table = to_host(_enumerate(detach(law)) if law.is_discrete else _integrate(law))
    if isinstance(table, Categories):
        chances = refuse(table.probabilities, law, _no_derivative(name))
        fault = f"{name} has invalid parameters, or spreads over more than {COUNTS:,} values"
        return Categories(unless(~(abs(chances.sum() - 1) < 1e-2), chances, fault), table.values)
    sound = namespace(table).isfinite(table.scores + table.values).all()
    fault = f"{name} has no finite density; check its parameters"
    return Quantiles(table.scores, unless(~sound, table.values, fault))


def _no_derivative(name: str) -> str:
    return (
        f"{name} is discrete, so its points have no derivative in its parameters; use "
        "jax.lax.stop_gradient on them, or sum over its values yourself"
    )


def _of_scipy(law: Any, name: str) -> Law:
    if isinstance(law, type) or (hasattr(law, "freeze") and type(law).__name__.endswith("_gen")):
        raise TypeError(
            f"{name} is not frozen; call it with its parameters, as in scipy.stats.norm(0, 1)"
        )
    if not (hasattr(law, "ppf") or hasattr(law, "icdf")):
        raise TypeError(
            f"{name} has no inverse CDF; give each number a name and a law, and tie them together "
            "by correlation="
        )
    median = (law.ppf if hasattr(law, "ppf") else law.icdf)(0.5)
    if np.ndim(median):
        raise ValueError(f"{name} has shape {median.shape}; give each number a name and a law")
    if not np.isfinite(median):
        raise ValueError(f"{name} has the median {median}; check its parameters")
    has_atoms = hasattr(getattr(law, "dist", law), "pmf") and law.pmf(median) > 0
    return SciPyCounts(law) if has_atoms else SciPyLaw(law)


def _of_probabilities(law: Mapping, name: str) -> Law:
    what = f"the probabilities of {name}"
    chances = as_finite(list(law.values()), what)
    if chances.shape != (len(law),) or not law:
        raise ValueError(f"{name} must give one probability for each label, as in {{'A': 1.0}}")
    chances = require(chances >= 0, chances, what, "zero or more")
    total = chances.sum()
    chances = unless(abs(total - 1) > 1e-5, chances, lambda: f"{what} sum to {total:.6g}, not to 1")
    chances = refuse(detach(chances), chances, _no_derivative(name))
    return Categories(chances, np.arange(len(law)), tuple(law))


def library_of(law: object) -> str | None:
    """The library whose distribution this is, frozen or not: "scipy", "numpyro" or None."""
    for kind in (law if isinstance(law, type) else type(law)).__mro__:
        if kind.__module__.startswith(("scipy.stats", "numpyro.dist")):
            return kind.__module__.partition(".")[0]
    return None


def as_law(law: Any, name: str) -> Law:
    """A Law from whatever `Marginals` takes for one."""
    if isinstance(law, Law):
        return law
    if (library := library_of(law)) == "scipy":
        return _of_scipy(law, name)
    if library and isinstance(law, type):
        raise TypeError(f"{name} is not frozen; call it with its parameters, as in Normal(0, 1)")
    if library:
        return _of_numpyro(law, name)
    if isinstance(law, Mapping):
        return _of_probabilities(law, name)
    if isinstance(law, int | float | np.generic | np.ndarray | jax.Array) and not np.ndim(law):
        return Fixed(namespace(as_finite(law, name)).asarray(law))  # A whole number stays one.
    raise TypeError(
        f"{name} must be a frozen scipy.stats law, a NumPyro distribution, a dict of labels and "
        f"their probabilities, or one number; got {type(law).__name__}"
    )
