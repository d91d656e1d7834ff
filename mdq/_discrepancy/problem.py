"""The door: from a user's points, target, scores and kernel to flat arrays and a k₀."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from mdq._checks import Array, is_traced, namespace, precision, require
from mdq._discrepancy.blocks import gram_block
from mdq._discrepancy.embeddings import is_registered
from mdq._discrepancy.zero_mean import Centred, Stein, ZeroMean
from mdq._frame import Frame
from mdq._pairwise.devices import as_mesh
from mdq._targets.density import Density
from mdq._targets.known import Empirical, Known, Normal, Uniform, components, is_made_of
from mdq._targets.points import Layout, as_rows, flatten
from mdq._targets.space import Space
from mdq.kernels import Energy, Kernel, Radial, Whitened
from mdq.kernels import Stein as SteinKernel
from mdq.kernels._base import as_kernel
from mdq.kernels._cube import CubeKernel
from mdq.kernels._radial import is_stationary
from mdq.kernels._wrappers import require_differentiable


class Problem(NamedTuple):
    """A target, or scores, and perhaps points: as the user's rows, and as flat coordinates x."""

    target: Any
    space: Space
    rows: Any = None
    x: Array = None
    scores: Array = None

    @property
    def is_stein(self) -> bool:
        return self.scores is not None or isinstance(self.target, Density)


def _as_target(target: Any) -> Any:
    """A target, from a target or a sample. Functions and None are left as they are."""
    if target is None or isinstance(target, Density | Known) or is_registered(target):
        return target
    if hasattr(target, "discrepancy"):
        return Empirical(target.points, target.weights)
    return target if callable(target) else Empirical(target)


def _space_of(target: Any) -> Space:
    if isinstance(target, Density):
        return target._space
    if not isinstance(target, Known):
        raise TypeError(
            "target does not show the shape of a point; pass mdq.Density(logdensity, position), "
            "another mdq target, or starting points as init"
        )
    return Space(target._position())


def _as_scores(scores: Any, rows: Any, x: Array, chains: bool) -> Array:
    scores, _ = as_rows(scores, "scores", chains=chains)
    flat = flatten(scores, "scores")
    if len(flat) != len(x):
        raise ValueError(
            f"scores has {len(flat)} rows but points has {len(x)}; pass one score for each point"
        )
    _require_alike(Layout(scores, 1), Layout(rows, 1), "scores", "points")
    return flat


def _require_alike(mine: Layout, other: Layout, name: str, other_name: str) -> None:
    """A flat array may stand for a pytree of its size; two pytrees must match."""
    if mine.size != other.size:
        raise ValueError(
            f"{name} has {mine.size} coordinates but {other_name} has {other.size}; "
            "pass shape (n, d), with one row for each point"
        )
    if mine != other and min(mine.structure.num_nodes, other.structure.num_nodes) > 1:
        raise ValueError(
            f"{name} has the form {mine.structure} with shapes {mine.shapes}, but {other_name} has "
            f"{other.structure} with {other.shapes}; pass them in the same form"
        )


def pose(
    points: Any, target: Any, scores: Any = None, *, chains: bool = False, name: str = "points"
) -> Problem:
    """Check and flatten what the user gave. Only `init` may be None."""
    if target is not None and scores is not None:
        raise ValueError("target and scores were both given; pass one of them")
    target = _as_target(target)
    if points is None and name == "init":
        return Problem(target, _space_of(target))
    if isinstance(target, Density):
        space = target._space
        named = space.named or (
            isinstance(space.position, Mapping) and hasattr(points, "posterior")
        )
        rows, coordinates = as_rows(points, name, space.position, named=named)
        return Problem(target, space, rows, space.encode(coordinates, name))
    rows, _ = as_rows(points, name, chains=chains)
    x, layout = flatten(rows, name), Layout(rows, 1)
    space = Space(layout.unflatten(np.zeros(layout.size)))
    if isinstance(target, Known):
        _require_alike(layout, _space_of(target).layout, name, "the target")
    elif callable(target) and not is_registered(target):
        target = Density(target, Space(layout.unflatten(x[0])))
    return Problem(
        target, space, rows, x, None if scores is None else _as_scores(scores, rows, x, chains)
    )


def require_score(problem: Problem, method: str) -> None:
    """Refuse a target that Stein's operator cannot use."""
    if not problem.is_stein and not is_made_of(problem.target, Normal):
        raise TypeError(
            f"{method} needs a score: as the target pass a log-density, a Density, a Normal or a "
            "Mixture of Normals" + ("" if method == "svgd" else "; or pass scores=")
        )


def _host_centre(problem: Problem, kernel: Kernel) -> Array:
    """An origin that saves the digits of data far from zero from the cast to float32."""
    x, target = problem.x, problem.target
    known = isinstance(target, Density | None) or is_made_of(target, Normal | Uniform | Empirical)
    if precision().bits == 64 or not (
        known and isinstance(x, np.ndarray) and is_stationary(kernel)
    ):
        return np.zeros(())
    some = np.sort(x[:: 1 + len(x) // 64], axis=0)
    low, middle, high = (some[int(share * len(some))] for share in (0.25, 0.5, 0.75))
    return np.where(abs(middle) > 16 * (high - low), middle, 0).astype(np.float32).astype(float)


def zero_mean(problem: Problem, kernel: Any, mesh: Any = None, *, stein: bool = False) -> ZeroMean:
    """The problem's k₀: by Stein's operator if it has a score or stein is set, else by centring."""
    kernel, target, mesh = as_kernel(kernel), problem.target, as_mesh(mesh)
    d = problem.x.shape[1]
    if isinstance(kernel, Whitened):
        kernel, frame = kernel.base, kernel._frame(d)
    else:
        frame = Frame(_host_centre(problem, kernel), np.ones(()), d)
    if stein or problem.is_stein:
        if any(isinstance(part, SteinKernel) for part in kernel._parts()):
            raise ValueError("kernel is already a Stein kernel; pass its base kernel")
        require_differentiable(kernel)
        k0 = Stein(kernel, target, frame, mesh)
    else:
        moved = is_traced(frame) or frame.origin.any() or (frame.factor != 1).any()
        if moved and not is_made_of(target, Known):
            raise ValueError("a Whitened kernel needs a built-in target; rescale yours yourself")
        k0 = Centred(
            kernel, _inside_cube(kernel, target._whiten(frame) if moved else target), frame, mesh
        )
    _probe(k0, problem.x)
    return k0


def has_cube(kernel: Kernel) -> bool:
    """Whether the kernel is defined on the unit cube alone."""
    return any(isinstance(part, CubeKernel) for part in kernel._parts())


def _require_cube(z: Array, name: str) -> Array:
    rule = "in the unit cube for a cube kernel (for another box, use Whitened(kernel, low, high − low))"
    return require((z >= -1e-6) & (z <= 1 + 1e-6), z, name, rule)


def _inside_cube(kernel: Kernel, target: Any) -> Any:
    if not has_cube(kernel):
        return target

    def check(part: Any) -> Any:
        fields = {Uniform: ("low", "high"), Empirical: ("points",)}.get(type(part), ())
        checked = {f: _require_cube(getattr(part, f), f"the target's {f}") for f in fields}
        return part._with(**checked) if checked else part

    parts = [part for _, part in components(target)]
    return jax.tree.map(check, target, is_leaf=lambda node: any(node is part for part in parts))


def enter(k0: ZeroMean, problem: Problem, name: str = "points") -> tuple[Array, Array]:
    """The problem's points and scores, in k₀'s frame."""
    z = k0.frame.whiten(problem.x)
    scores = None if problem.scores is None else k0.frame.whiten_scores(problem.scores)
    return _require_cube(z, name) if has_cube(k0.kernel) else z, scores


def needs_unit_sum(kernel: Kernel) -> bool:
    """Whether the kernel is positive definite only for weights that sum to one."""
    return any(isinstance(part, Energy) for part in kernel._parts())


_gram = eqx.filter_jit(gram_block)


def _probe(k0: ZeroMean, x: Array) -> None:
    """Refuse a user's kernel that some of the points show not to be positive definite."""
    terms = [term for _, term in k0.kernel._terms()]
    built_in = type(k0.kernel).__module__.startswith("mdq.") and all(
        type(part).__module__.startswith("mdq.")
        and not hasattr(part, "function")
        and not isinstance(part, Radial)
        and (not isinstance(part, Energy) or len(term._parts()) == 1)
        for term in terms
        for part in term._parts()
    )
    if built_in or is_traced(k0.kernel, k0.frame) or not isinstance(x, np.ndarray):
        return
    z = k0.frame.whiten(x[:: 1 + len(x) // 64]).T
    gram = _gram(k0.kernel, z, z)
    if is_traced(gram) or not np.isfinite(gram := np.asarray(gram, float)).all():
        return
    slack = precision().eps ** 0.5 * abs(gram).max() * len(gram) ** 0.5
    if abs(gram - gram.T).max() > slack:
        raise ValueError("kernel is not symmetric: k(x, y) differs from k(y, x) on these points")
    # Centring lets through kernels such as −|x − y|, which give a discrepancy all the same.
    least = np.linalg.eigvalsh(gram - gram.mean(0) - gram.mean(1)[:, None] + gram.mean())[0]
    if least < -slack:
        raise ValueError(
            f"kernel is not positive definite: its Gram matrix here has the eigenvalue {least:.3g}"
        )


@eqx.filter_jit
def _finite_parts(k0: ZeroMean, z: Array, local: Array) -> tuple[Array, Array]:
    k0 = k0.ready()
    features = k0.features(z, local)
    finite = namespace(z).isfinite
    return finite(features.local).reshape(-1, len(z)).all(axis=0), finite(k0.diagonal(features))


def explain_nan(value: Array, k0: ZeroMean, z: Array, scores: Array, name: str = "points") -> None:
    """If a concrete result is not finite, find the cause and raise."""
    if is_traced(value) or np.isfinite(value).all():
        return
    local, diagonal = map(np.asarray, _finite_parts(k0.on_one_device(), z, scores))
    if not local.all() and isinstance(k0, Stein) and scores is None:
        raise ValueError(
            f"{name}: the log-density or its gradient is not finite at row {local.argmin()}; "
            "drop that row, or give the Density its bounds"
        )
    if not (good := local & diagonal).all():
        raise ValueError(
            f"{name}: the kernel or its derivatives are not finite at row {good.argmin()}; check "
            "the kernel at equal points, and use float64 or rescale if values are huge"
        )
    raise ValueError(
        f"the discrepancy of {name} is negative or not finite; check that the kernel is positive "
        "definite and has a finite gradient at equal points, and use float64 if values are huge"
    )
