"""Kernel means: μ(x) = E k(x, Y), and E k(X, Y), for any kernel and target that have them."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from mdq import core
from mdq._targets import closed_forms
from mdq._targets.known import Empirical, Known, Uniform, components, is_made_of, pooled_rows
from mdq.core._arguments import as_jax, call_traced, require, shapes_of
from mdq.core._arrays import Numbers, Points, Scalar, Weights, add_up, flat_rows, matmul, take
from mdq.core._batches import map_rows
from mdq.core._kernel import Function, Kernel, terms_of
from mdq.kernels._frame import Frame
from mdq.kernels._trust import has_cube

CUBE_SLACK = 1e-6  # A point on a face may be rounded this far outside it.

_REGISTERED: dict[tuple, dict[str, Callable | None]] = {}


def register_embedding(
    kernel: type | Callable,
    target: type,
    *,
    mean: Callable,
    total: Callable,
    cross: Callable | None = None,
) -> None:
    """Teach `mmd`, `embed` and the Build functions the closed forms of a kernel and a target.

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
    _REGISTERED[kernel, target] = {"mean": mean, "total": total, "cross": cross}


def is_registered(target: object) -> bool:
    """Whether a user has registered any closed form for this kind of target."""
    return any(type(target) is kind for _, kind in _REGISTERED)


def _registered(kernel: Kernel, target: PyTree) -> dict[str, Callable | None]:
    key = getattr(kernel.function, "func", None) if isinstance(kernel, Function) else type(kernel)
    return _REGISTERED.get((key, type(target)), {})


def _expect(kernel: Kernel, p: PyTree, q: PyTree, form: str) -> Scalar:
    """E k(X, Y) for one term of a kernel. For the form "mean", p is a point."""
    if closed := closed_forms.closed_form(kernel, p, q):
        return closed(kernel, p, q)
    if closed := closed_forms.closed_form(kernel, q, p):
        return closed(kernel, q, p)
    registered = _registered(kernel, q).get(form)
    if registered and (form == "mean" or type(p) is type(q)):
        return call_traced(registered, form, kernel, q, *(() if form == "total" else (p,)))
    between = f" in a mixture with this {type(p).__name__}" if form == "cross" else ""
    raise ValueError(
        f"kernel: {type(kernel).__name__} has no closed form with this {type(q).__name__}"
        f"{between}. Use mdq.Empirical(draws from the target), or mdq.register_embedding"
    )


class Embedding(eqx.Module):
    """A target's kernel mean, as `core.centred` takes it. Samples take the tiled engine.

    Attributes:
        constant: c, if it has been found.
        frame: The coordinates of the kernel and the target, if they are not those of the points.
    """

    kernel: Kernel
    target: PyTree
    constant: Scalar | None = None
    frame: Frame | None = None

    def mean(self, x: PyTree) -> Scalar:
        """μ(x) = E k(x, Y), at one point."""
        return self.means(take(as_jax(x, "x"), None))[0]

    def means(self, x: PyTree) -> Float[Array, " n"]:
        """μ at each of n points."""
        z = self._flat(x)
        return add_up(share * self._means_under(part, z) for share, part in components(self.target))

    def weighted_mean(self, x: PyTree, weights: Weights, *, mesh: Mesh | None = None) -> Scalar:
        """Σ w_i μ(x_i). Its gradient takes the same pass over a sample."""
        z, parts = self._flat(x), components(self.target)
        return add_up(share * self._sum_under(part, z, weights, mesh) for share, part in parts)

    def total(self, mesh: Mesh | None = None) -> Scalar:
        """c = E k(Y, Y′)."""
        if self.constant is not None:
            return self.constant
        parts = list(enumerate(components(self.target)))
        return add_up(
            (1 if i == j else 2) * a * b * self._between(p, q, i == j, mesh)
            for i, (a, p) in parts
            for j, (b, q) in parts[i:]
        )

    @property
    def needs_pooling(self) -> bool:
        """Whether D² must be one sum: separate ones would each have a grid, and its error."""
        on_grids = any(term.is_near_linear() for _, term in terms_of(self.kernel))
        return on_grids and is_made_of(self.target, Empirical)

    def pooled_sum(
        self, x: PyTree, weights: Weights, mass: Scalar | float, mesh: Mesh | None
    ) -> Scalar:
        """D² from a sample of this mass, as one sum in which its rows have negative weights."""
        rows, shares = pooled_rows(self.target)
        signed = jnp.concatenate([weights, -mass * shares])
        return self.kernel.pair_sum(jnp.vstack([self._flat(x), rows]), signed, mesh=mesh)

    def is_users_own(self) -> bool:
        """Whether any of its forms is one that a user has registered."""
        pairs = itertools.product(terms_of(self.kernel), components(self.target))
        return any(_registered(term, part) for (_, term), (_, part) in pairs)

    def _flat(self, x: PyTree) -> Points:
        z = flat_rows(x)
        if isinstance(self.target, Known) and (d := self.target.space.layout.size) != z.shape[1]:
            raise ValueError(
                f"the points have shape {shapes_of(x)}, with {z.shape[1]} coordinates each, but "
                f"the embedding's target has {d}; pass shape (n, {d})"
            )
        return z if self.frame is None else self.frame.whiten(z)

    def _means_under(self, part: PyTree, z: Points) -> Float[Array, " n"]:
        if isinstance(part, Empirical):
            return core.matvec(self.kernel, z, part.points, part.weights)
        terms = terms_of(self.kernel)
        return map_rows(lambda row: add_up(w * _expect(k, row, part, "mean") for w, k in terms), z)

    def _sum_under(self, part: PyTree, z: Points, weights: Weights, mesh: Mesh | None) -> Scalar:
        if not isinstance(part, Empirical):
            return matmul(weights, self._means_under(part, z))
        return self.kernel.pair_sum(
            z, weights, *as_jax((part.points, part.weights), "y"), mesh=mesh
        )

    def _between(self, p: PyTree, q: PyTree, same: bool, mesh: Mesh | None) -> Scalar:
        p, q = (q, p) if isinstance(q, Empirical) else (p, q)
        if not isinstance(p, Empirical):
            form = "total" if same else "cross"
            return add_up(w * _expect(k, p, q, form) for w, k in terms_of(self.kernel))
        z, weights = as_jax((p.points, p.weights), "the target")
        if same:
            return self.kernel.pair_sum(z, weights, mesh=mesh)
        return self._sum_under(q, z, weights, mesh)


def in_frame(target: PyTree, kernel: Kernel, frame: Frame | None) -> PyTree:
    """The target in the coordinates of a kernel that is not `Whitened`, and fit for it."""
    if frame is not None and not frame.is_identity:
        if not is_made_of(target, Known):
            raise ValueError("a Whitened kernel needs a built-in target; rescale yours yourself")
        target = target.whiten(frame)
    if not has_cube(kernel):
        return target

    def check(part: Known) -> Known:
        fields = {Uniform: ("low", "high"), Empirical: ("points",)}.get(type(part), ())
        checked = {f: require_in_cube(getattr(part, f), f"the target's {f}") for f in fields}
        return part.replace(**checked) if checked else part

    parts = [part for _, part in components(target)]
    return jax.tree.map(check, target, is_leaf=lambda node: any(node is part for part in parts))


def require_in_cube(z: Numbers, name: str) -> Numbers:
    rule = "in the unit cube (for another box, use Whitened(kernel, low, high − low))"
    return require((z >= -CUBE_SLACK) & (z <= 1 + CUBE_SLACK), z, name, rule)
