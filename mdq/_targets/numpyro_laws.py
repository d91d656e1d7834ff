"""A NumPyro distribution of one number as a table, which works under jit, vmap and grad.

Its quantiles come from its inverse CDF, or else by bisection of its CDF, or else from its density.
Whichever it is, the table must agree with the density.
"""

from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from mdq._runtime.compiling import compiled_hastily
from mdq._runtime.gradients import detach, refuse_at_once
from mdq._runtime.host import finest_precision, to_host
from mdq._targets.laws import Counts, Fixed, Law, Quantiles, no_derivative
from mdq._targets.tabulating import (
    MOST_DISAGREEMENT,
    MOST_IN_FLOAT32,
    tabulate_counts,
    tabulate_quantiles,
)
from mdq.core._arguments import is_traced, unless
from mdq.core._arrays import Numbers, Scalar, namespace

if TYPE_CHECKING:
    from numpyro.distributions import Distribution, TransformedDistribution

NODES = 4097  # With so many, the trapezium rule gives each level to 5e-5 or better.


def _ends(law: "Distribution") -> tuple[Numbers | float, Numbers | float]:
    support = law.support
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _works(method: str, law: "Distribution") -> bool:
    """Whether a law has a method. Some of NumPyro's need TensorFlow Probability."""
    try:
        jax.eval_shape(getattr(law, method), np.full(1, 0.5))
    except (NotImplementedError, ImportError):
        return False
    return True


def _bisect(law: "Distribution", u: Float[Array, " k"]) -> Float[Array, " k"]:
    """The least x with F(x) ≥ u, by bisection of the floats in their order as whole numbers."""
    bits, largest = jnp.finfo(u.dtype).bits, jnp.finfo(u.dtype).max

    def reorder(words: Array) -> Array:
        return words ^ ((words >> (bits - 1)) & jnp.iinfo(words.dtype).max)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        level = law.cdf(x := reorder(middle).view(u.dtype))
        past = jnp.where(jnp.isnan(level), x > 1, level >= u)  # A CDF may overflow far out.
        return jnp.where(past, low, middle), jnp.where(past, middle, high)

    ends = (jnp.full_like(u, end).clip(-largest, largest) for end in _ends(law))
    ends = tuple(reorder(end.view(f"int{bits}")) for end in ends)
    return reorder(jax.lax.fori_loop(0, bits, halve, ends)[1]).view(u.dtype)


@compiled_hastily
def _quantile(law: "Distribution", z: Float[Array, " k"]) -> Float[Array, " k"]:
    u = ndtr(z).clip(max=1 - jnp.finfo(z.dtype).eps)
    return jnp.asarray(law.icdf(u) if _works("icdf", law) else _bisect(law, u), z.dtype)


@compiled_hastily
def _integrate(law: "Distribution") -> Quantiles:
    """The quantiles of a NumPyro law from its density, which have derivatives in its parameters.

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
    tail = ndtri(jnp.where(below < above, below, above).clip(1e-15))
    return Quantiles(jnp.where(below < above, tail, -tail), biject_to(law.support)(t[1:-1]))


@compiled_hastily
def _disagreement(law: "Distribution", z: Float[Array, " k"], x: Float[Array, " k"]) -> Scalar:
    """The largest gap between a table's levels and the density's integral over its intervals.

    Intervals that are too short for floats to resolve, as at a pole, are passed over.
    """
    widths, limits = jnp.diff(x), jnp.finfo(x.dtype)
    inner = x[:-1, None] + widths[:, None] * (0.5 + np.array([[-0.5, 0.5]]) / 3**0.5)  # Gauss's.
    masses = jnp.exp(law.log_prob(inner) + jnp.log(widths)[:, None]).mean(axis=1)
    resolved = widths > 100 * (limits.eps * abs(x[1:]) + limits.tiny)
    gap = abs(jnp.where(resolved, masses - jnp.diff(ndtr(z)), 0).cumsum()).max()
    return jnp.where(x[-1] > x[0], gap, jnp.nan)  # Invalid parameters may leave no interval.


def _verified(law: "Distribution", table: Quantiles, fault: str) -> Quantiles:
    xp = namespace(table)
    room = (0, -len(table.scores) % 2**13)  # So that few shapes are compiled.
    gap = _disagreement(law, *(xp.pad(a, room, mode="edge") for a in (table.scores, table.values)))
    limit = MOST_DISAGREEMENT if gap.dtype == np.float64 else MOST_IN_FLOAT32
    return Quantiles(table.scores, unless(~(to_host(detach(gap)) < limit), table.values, fault))


def _by_density(law: "Distribution", fault: str) -> Quantiles:
    return _verified(law, to_host(_integrate(law)), fault)


@eqx.filter_custom_jvp
def _moving_with(law: "Distribution", *, table: Quantiles, name: str) -> Numbers:
    """A table's values, with the derivative that the law's density gives them."""
    return jnp.asarray(table.values)


@_moving_with.def_jvp
def _(primals: tuple, tangents: tuple, *, table: Quantiles, name: str) -> tuple[Numbers, Numbers]:
    fault = f"{name} has a density that is too rough for a derivative in its parameters"
    slopes = eqx.filter_jvp(
        lambda law: _by_density(law, fault).quantile(table.scores), primals, tangents
    )[1]
    return jnp.asarray(table.values), slopes


def _transformed(law: "TransformedDistribution", name: str) -> Quantiles:
    """The image of the base's table. NumPyro's own support may be wrong, as after a shift."""
    base = _continuous(law.base_dist, name)

    def quantile(transforms: list, base: Quantiles, z: Numbers) -> Numbers:
        return to_host(_image(transforms, base, z))

    fixed = detach((law.transforms, base))
    z = tabulate_quantiles(partial(quantile, *fixed), name).scores
    x = quantile(law.transforms, base, z)
    falls = (x[1:] - x[:-1] < -1e-5 * abs(x[1:])).any()
    fault = f"{name} has a transform that is not monotone; apply it in your own function"
    return Quantiles(z, unless(falls, x, fault))


@compiled_hastily
def _image(transforms: list, base: Quantiles, z: Float[Array, " k"]) -> Float[Array, " k"]:
    """The quantiles of a law after monotone maps, which may turn it round."""
    x = base.quantile(jnp.stack([z, -z, 0 * z - 1, 0 * z + 1]))
    for transform in transforms:
        x = transform(x)
    return jnp.where(x[2] < x[3], x[0], x[1])


def _continuous(law: "Distribution", name: str) -> Quantiles:
    from numpyro.distributions import TransformedDistribution

    if type(law) is TransformedDistribution:
        return _transformed(law, name)
    fixed = detach(law)
    fault = (
        f"{name} has quantiles that its density contradicts; check its parameters and its support. "
        "If it has an atom, give the atom an input of its own"
    )
    if not (_works("icdf", fixed) or _works("cdf", fixed)):
        return _by_density(law, fault)
    table = tabulate_quantiles(lambda z: to_host(_quantile(fixed, z)), name)
    table = _verified(fixed, table, fault)
    return (
        Quantiles(table.scores, _moving_with(law, table=table, name=name))
        if is_traced(law)
        else table
    )


@compiled_hastily
def _chances(law: "Distribution", counts: Float[Array, " k"]) -> Float[Array, " k"]:
    return jnp.exp(law.log_prob(counts.astype(int)))


def _counts(law: "Distribution", name: str) -> Counts:
    from numpyro.distributions import constraints

    fixed = detach(law)
    support = (0, 1) if law.support is constraints.boolean else _ends(fixed)
    support, mean = to_host((support, fixed.mean * 1.0))
    return tabulate_counts(partial(_chances, fixed), support, mean, name)


def of_numpyro(law: "Distribution", name: str) -> Law:
    """The table of a NumPyro distribution."""
    from numpyro.distributions import Delta

    if law.batch_shape or law.event_shape:
        raise ValueError(f"{name} has shape {law.shape()}; give each number a name and a law")
    if isinstance(law, Delta):
        return Fixed(to_host(law.v))
    law = jax.tree.map(lambda a: np.asarray(a) if type(a) in (int, float) else a, law)
    if law.support is None:  # As NumPyro's Levy does.
        raise ValueError(f"{name} loses its support when JAX copies it; use SciPy's law instead")
    if law.is_discrete:
        refuse_at_once(law, no_derivative(name))
    # Mass that passes between the parts of a mixture moves no point smoothly.
    shares = getattr(law, "mixing_distribution", None)
    refuse_at_once(shares, no_derivative(f"the choice of a part of {name}"))
    with finest_precision(law) as (law,):
        return to_host(_counts(law, name) if law.is_discrete else _continuous(law, name))
