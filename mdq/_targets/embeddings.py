"""Kernel means: μ(x) = E k(x, Y), and E k(X, Y), for any kernel and target that have them."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from mdq._inputs.checks import call_traced
from mdq._targets import closed_forms
from mdq._targets.blocks import cost_of_pair, gram_block, tiling
from mdq._targets.known import Empirical, components
from mdq.core._arrays import Points, Scalar, Weights, add_up, matmul
from mdq.core._batches import map_rows
from mdq.core._tiles import Side, pair_sum, times_weights
from mdq.kernels._base import Function, Kernel, terms_of

_REGISTERED: dict[tuple, dict[str, Callable | None]] = {}


def register_embedding(
    kernel: type | Callable,
    target: type,
    *,
    mean: Callable,
    total: Callable,
    cross: Callable | None = None,
) -> None:
    """Teach `mmd` and the Build functions the closed forms of a kernel and a target.

    Sums, multiples and mixtures of registered pairs then work too.

    Args:
        kernel: A kernel class, or a plain function that is used as a kernel.
        target: A target class: a built-in one, or any Equinox module of your own.
        mean: `mean(kernel, target, x)` gives μ(x) = E k(x, Y) for one point of shape (d,).
        total: `total(kernel, target)` gives c = E k(Y, Y′).
        cross: `cross(kernel, p, q)` gives E k(X, Y) for two different targets of the class. Only
            a Mixture needs it.

    Example:
        >>> def linear(x, y):
        ...     return jnp.sum(x * y)
        >>> mdq.register_embedding(
        ...     linear,
        ...     mdq.Normal,
        ...     mean=lambda k, p, x: jnp.sum(x * p.mean),
        ...     total=lambda k, p: jnp.sum(p.mean**2),
        ... )
        >>> float(mdq.mmd([[4.0, 5.0]], mdq.Normal([1, 1], 1.0), kernel=linear))
        5.0
    """
    if isinstance(kernel, Kernel) or not callable(kernel) or not isinstance(target, type):
        raise TypeError("kernel must be a class or a plain function, and target a class")
    if not (callable(mean) and callable(total) and (cross is None or callable(cross))):
        raise TypeError("mean, total and cross must be functions")
    if (kernel, target) in _REGISTERED:
        jax.clear_caches()  # Compiled code holds the forms that these replace.
    _REGISTERED[kernel, target] = {"mean": mean, "total": total, "cross": cross}


def is_registered(target: object) -> bool:
    """Whether a user has registered any closed form for this kind of target."""
    return any(type(target) is kind for _, kind in _REGISTERED)


def _expect(kernel: Kernel, p: PyTree, q: PyTree, form: str) -> Scalar:
    """E k(X, Y) for one term of a kernel. For the form "mean", p is a point."""
    if closed := closed_forms.closed_form(kernel, p, q):
        return closed(kernel, p, q)
    if closed := closed_forms.closed_form(kernel, q, p):
        return closed(kernel, q, p)
    key = getattr(kernel.function, "func", None) if isinstance(kernel, Function) else type(kernel)
    registered = _REGISTERED.get((key, type(q)), {}).get(form)
    if registered and (form == "mean" or type(p) is type(q)):
        return call_traced(registered, form, kernel, q, *(() if form == "total" else (p,)))
    between = f" in a mixture with this {type(p).__name__}" if form == "cross" else ""
    raise ValueError(
        f"kernel: {type(kernel).__name__} has no closed form with this {type(q).__name__}"
        f"{between}. Use mdq.Empirical(draws from the target), or mdq.register_embedding"
    )


def _side(sample: Empirical) -> Side:
    return Side(sample.points.T, jnp.asarray(sample.weights))


def mean_at(kernel: Kernel, x: Points, target: PyTree, mesh: Mesh | None) -> Float[Array, " n"]:
    """μ at each row of x."""

    def under(q: PyTree) -> Array:
        if isinstance(q, Empirical):
            rows, plan = Side(x.T, jnp.ones(len(x))), tiling(kernel, x.shape[1], mesh)
            return times_weights(partial(gram_block, kernel), rows, _side(q), plan)
        return map_rows(lambda y: sum(w * _expect(k, y, q, "mean") for w, k in terms_of(kernel)), x)

    return add_up(share * under(part) for share, part in components(target))


def sample_sum(
    kernel: Kernel, x: Points, weights: Weights, target: PyTree, mesh: Mesh | None
) -> Scalar:
    """Σ w_i μ(x_i); or Σ w_i w_j k(x_i, x_j) with no target. The gradient takes the same pass."""

    def under(q: PyTree) -> Array:
        if q is not None and not isinstance(q, Empirical):
            return matmul(weights, mean_at(kernel, x, q, mesh))
        rows, plan = Side(x.T, weights), tiling(kernel, x.shape[1], mesh)
        plan = plan._replace(fused=cost_of_pair(kernel, x.shape[1]) == 1)
        return pair_sum(Partial(gram_block, kernel), rows, q and _side(q), plan)

    return add_up(share * under(part) for share, part in components(target))


def total(kernel: Kernel, target: PyTree, mesh: Mesh | None) -> Scalar:
    """c = E k(Y, Y′)."""

    def between(p: PyTree, q: PyTree, same: bool) -> Scalar:
        p, q = (q, p) if isinstance(q, Empirical) else (p, q)
        if isinstance(p, Empirical):
            x, weights = jnp.asarray(p.points), jnp.asarray(p.weights)
            return sample_sum(kernel, x, weights, None if same else q, mesh)
        return add_up(
            w * _expect(k, p, q, "total" if same else "cross") for w, k in terms_of(kernel)
        )

    parts = list(enumerate(components(target)))
    return add_up(
        (1 if i == j else 2) * a * b * between(p, q, i == j)
        for i, (a, p) in parts
        for j, (b, q) in parts[i:]
    )
