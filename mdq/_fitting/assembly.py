"""From a problem and a kernel to a k₀ and points in its frame; and the causes of a NaN there."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from mdq._fitting.spherical import SphereK0
from mdq._inputs.checks import require, warn
from mdq._runtime.compiling import compiled
from mdq._runtime.host import eager_only, to_host
from mdq._runtime.sharding import as_mesh
from mdq._statistics.frame import Frame
from mdq._targets.blocks import gram_block
from mdq._targets.density import Density
from mdq._targets.known import Empirical, Known, Normal, Uniform, components, is_made_of
from mdq._targets.problem import BAD_SCORE, Problem
from mdq._targets.sphere import Sphere
from mdq._targets.zero_mean import CentredK0, SteinK0, ZeroMean
from mdq.core._arrays import Numbers, Points, precision
from mdq.kernels import Energy, Kernel, Stein, Whitened
from mdq.kernels._base import as_kernel, parts_of
from mdq.kernels._cube import CubeKernel
from mdq.kernels._radial import is_stationary
from mdq.kernels._trust import is_trusted
from mdq.kernels._wrappers import require_differentiable

PROBED_ROWS = 64  # Enough to find the bulk of the data, or to catch an indefinite kernel.
FAR_FROM_ZERO = 16  # In interquartile ranges: further out, float32 loses four bits to the offset.
CUBE_SLACK = 1e-6  # A point on a face may be rounded this far outside it.

_constant, _gram = compiled(CentredK0.constant), compiled(gram_block)


def _host_centre(problem: Problem, kernel: Kernel) -> Numbers:
    """An origin that saves the digits of data far from zero from the cast to float32."""
    x, target = problem.x, problem.target
    known = isinstance(target, Density | None) or is_made_of(target, Normal | Uniform | Empirical)
    movable = known and is_stationary(kernel)
    if precision().bits == 64 or not movable or not isinstance(x, np.ndarray):
        return np.zeros(())
    some = np.sort(x[:: 1 + len(x) // PROBED_ROWS], axis=0)
    low, middle, high = (some[int(share * len(some))] for share in (0.25, 0.5, 0.75))
    far = abs(middle) > FAR_FROM_ZERO * (high - low)
    return np.where(far, middle, 0).astype(np.float32).astype(float)


def zero_mean(
    problem: Problem, kernel: Callable, mesh: object = None, *, stein: bool = False
) -> ZeroMean:
    """The problem's k₀: by Stein's operator if it has a score or stein is set, else by centring."""
    kernel, target, mesh = as_kernel(kernel), problem.target, as_mesh(mesh)
    d = problem.x.shape[1]
    if isinstance(kernel, Whitened):
        if isinstance(target, Sphere):
            target.whiten(kernel.frame(d))  # It refuses.
        kernel, frame = kernel.base, kernel.frame(d)
    else:
        frame = Frame(_host_centre(problem, kernel), np.ones(()), d)
    if stein or problem.is_stein:
        if any(isinstance(part, Stein) for part in parts_of(kernel)):
            raise ValueError("kernel is already a Stein kernel; pass its base kernel")
        require_differentiable(kernel)
        k0 = (SphereK0 if isinstance(target, Sphere) else SteinK0)(kernel, target, frame, mesh)
    else:
        if not frame.is_identity and not is_made_of(target, Known):
            raise ValueError("a Whitened kernel needs a built-in target; rescale yours yourself")
        target = target if frame.is_identity else target.whiten(frame)
        k0 = CentredK0(kernel, _inside_cube(kernel, target), frame, mesh)
    _probe(k0, problem.x)
    return k0


def ready(k0: ZeroMean) -> ZeroMean:
    """k0.ready() for a Build method, leaving its host arrays on the host."""
    warn_of_range(k0)
    return dataclasses.replace(k0, total=_constant(k0)) if isinstance(k0, CentredK0) else k0


def warn_of_range(k0: ZeroMean) -> None:
    """Warn if a cube kernel's typical value, a product over coordinates, cannot be held."""
    d, limits = len(k0.frame.origin), precision()
    cubes = [part for part in parts_of(k0.kernel) if isinstance(part, CubeKernel)]
    if any(d * abs(np.log(k.coefficients.mean)) > np.log(limits.eps / limits.tiny) for k in cubes):
        warn(
            f"the kernel's values in {d} dimensions leave the range of float{limits.bits}, so "
            "the result may be wrong; use float64, or a kernel such as CentredL2"
        )


def has_cube(kernel: Kernel) -> bool:
    """Whether the kernel is defined on the unit cube alone."""
    return any(isinstance(part, CubeKernel) for part in parts_of(kernel))


def _require_cube(z: Numbers, name: str) -> Numbers:
    rule = "in the unit cube (for another box, use Whitened(kernel, low, high − low))"
    return require((z >= -CUBE_SLACK) & (z <= 1 + CUBE_SLACK), z, name, rule)


def _inside_cube(kernel: Kernel, target: PyTree) -> PyTree:
    if not has_cube(kernel):
        return target

    def check(part: Known) -> Known:
        fields = {Uniform: ("low", "high"), Empirical: ("points",)}.get(type(part), ())
        checked = {f: _require_cube(getattr(part, f), f"the target's {f}") for f in fields}
        return part.replace(**checked) if checked else part

    parts = [part for _, part in components(target)]
    return jax.tree.map(check, target, is_leaf=lambda node: any(node is part for part in parts))


def enter(k0: ZeroMean, problem: Problem, name: str = "points") -> tuple[Numbers, Numbers | None]:
    """The problem's points and scores, in k₀'s frame."""
    z = k0.frame.whiten(problem.x)
    scores = None if problem.scores is None else k0.frame.whiten_scores(problem.scores)
    return _require_cube(z, name) if has_cube(k0.kernel) else z, scores


def needs_unit_sum(kernel: Kernel) -> bool:
    """Whether the kernel is positive definite only for weights that sum to one."""
    return any(isinstance(part, Energy) for part in parts_of(kernel))


def _probe(k0: ZeroMean, x: Numbers) -> None:
    """Refuse a user's kernel that some of the points show not to be positive definite."""
    if not is_trusted(k0.kernel) and isinstance(x, np.ndarray):
        z = k0.frame.whiten(x[:: 1 + len(x) // PROBED_ROWS]).T
        _require_definite(to_host(_gram(k0.kernel, z, z), float))


@eager_only
def _require_definite(gram: np.ndarray) -> None:
    if not np.isfinite(gram).all():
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


@compiled
def _finite_parts(k0: ZeroMean, z: Points, local: Array | None) -> tuple[Array, Array]:
    k0 = k0.ready()
    features = k0.features(z, local)
    local = jnp.isfinite(features.local).reshape(-1, len(z)).all(axis=0)
    return local, jnp.isfinite(k0.diagonal(features))


@eager_only
def _is_broken(value: Numbers) -> bool:
    return not np.isfinite(value).all()


def explain_nan(
    value: Numbers, k0: ZeroMean, z: Numbers, scores: Numbers | None, name: str = "points"
) -> None:
    """If a concrete result is not finite, find the cause and raise."""
    if not _is_broken(value):
        return
    local, diagonal = map(np.asarray, _finite_parts(k0.on_one_device(), z, scores))
    if not local.all() and isinstance(k0, SteinK0) and scores is None:
        raise ValueError(BAD_SCORE.format(name, local.argmin()))
    if not (good := local & diagonal).all():
        raise ValueError(
            f"{name}: the kernel or its derivatives are not finite at row {good.argmin()}; check "
            "the kernel at equal points, and use float64 or rescale if values are huge"
        )
    raise ValueError(
        f"the discrepancy of {name} is negative or not finite; check that the kernel is positive "
        "definite and has a finite gradient at equal points, and use float64 if values are huge "
        "or tiny"
    )
