"""From a problem and a kernel to a k₀ and points in its frame; and the causes of a NaN there."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mdq import core
from mdq._fitting.framed import Framed, FramedScore
from mdq._fitting.spherical import SphereK0
from mdq._runtime.compiling import compiled, compiled_hastily
from mdq._runtime.host import eager_only, to_host
from mdq._targets.density import Density, is_costly
from mdq._targets.embeddings import Embedding, in_frame, require_in_cube
from mdq._targets.freezing import FlatK0, freeze_kernel
from mdq._targets.known import Empirical, Normal, Uniform, is_made_of
from mdq._targets.problem import BAD_SCORE, Problem
from mdq._targets.sphere import Sphere
from mdq.core._arguments import Devices, as_mesh, is_spread, is_traced
from mdq.core._arrays import Block, Mask, Numbers, Points, flat_rows, precision, subsample
from mdq.core._kernel import KernelLike, ZeroMeanKernel, as_kernel, parts_of
from mdq.core._zero_mean import CentredKernel, SteinKernel, require_differentiable
from mdq.kernels import Kernel, Whitened
from mdq.kernels._cube import CubeKernel
from mdq.kernels._frame import Frame
from mdq.kernels._trust import has_cube, is_stationary, is_trusted
from mdq.kernels._warning import warn

# Steps, in units of the rows' spread, at which a kernel's curvature is compared with that at zero.
PROBED_STEPS = np.array([0.0, 1.0, 0.1, 0.01, 0.001])
PROBED_ROWS = 64  # Enough to find the bulk of the data, or to catch an indefinite kernel.
FAR_FROM_ZERO = 16  # In interquartile ranges: further out, float32 loses four bits to the offset.

_total = compiled(Embedding.total)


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


def split_whitening(kernel: KernelLike, d: int) -> tuple[Kernel, Frame | None]:
    """A kernel's base and its frame, if it is Whitened."""
    kernel = as_kernel(kernel)
    return (kernel.base, kernel.frame(d)) if type(kernel) is Whitened else (kernel, None)


def _by_stein(kernel: Kernel, target: PyTree, frame: Frame) -> SteinKernel:
    if any(isinstance(part, ZeroMeanKernel) for part in parts_of(kernel)):
        raise ValueError("kernel is already a Stein kernel; pass its base kernel")
    require_differentiable(kernel)
    kernel, d = freeze_kernel(kernel, np.zeros(len(frame.origin))), len(frame.origin)
    if is_made_of(target, Normal) and not frame.is_identity:
        # A point that is far from zero would lose its digits on the way back to x.
        target, frame = target.whiten(frame), Frame.identity(d)
    score = None if target is None else FramedScore(target, frame)
    return (SphereK0 if isinstance(target, Sphere) else SteinKernel)(kernel, score)


def zero_mean(
    problem: Problem, kernel: KernelLike, mesh: Devices | None = None, *, stein: bool = False
) -> Framed:
    """The problem's k₀: by Stein's operator if it has a score or stein is set, else by centring."""
    target, d = problem.target, problem.x.shape[1]
    # A program that calls back to Python can hold only one mesh, which may be that of the points.
    mesh = None if is_costly(target) else mesh
    if isinstance(target, FlatK0):
        framed = Framed(target, Frame.identity(d), None, as_mesh(mesh))
    else:
        kernel, frame = split_whitening(kernel, d)
        if frame is None:
            frame = Frame(_host_centre(problem, kernel), np.ones(()), d)
        elif isinstance(target, Sphere):
            target.whiten(frame)  # It refuses.
        if stein or problem.is_stein:
            k0 = _by_stein(kernel, target, frame)
        else:
            target = in_frame(target, kernel, frame)
            k0 = freeze_kernel(core.centred(kernel, Embedding(kernel, target)), np.zeros(d))
        framed = Framed(k0, frame, target, as_mesh(mesh), kernel)  # pyright: ignore[reportArgumentType]
    _probe(framed.kernel, framed.frame, problem.x, framed.is_stein)
    return framed


def ready(framed: Framed) -> Framed:
    """For a method that uses k₀ again and again: with the constant c of a centred one found."""
    warn_of_range(framed)
    if not isinstance(k0 := framed.k0, CentredKernel) or not isinstance(k0.embedding, Embedding):
        return framed
    embedding = dataclasses.replace(k0.embedding, constant=_total(k0.embedding, framed.mesh))
    return framed._replace(k0=CentredKernel(k0.kernel, embedding))


def warn_of_range(framed: Framed) -> None:
    """Warn if a cube kernel's typical value, a product over coordinates, cannot be held."""
    d, limits = len(framed.frame.origin), precision()
    cubes = [part for part in parts_of(framed.kernel) if isinstance(part, CubeKernel)]
    if any(d * abs(np.log(k.coefficients.mean)) > np.log(limits.eps / limits.tiny) for k in cubes):
        warn(
            f"the kernel's values in {d} dimensions leave the range of float{limits.bits}, so "
            "the result may be wrong; use float64, or a kernel such as CentredL2"
        )


def enter(framed: Framed, problem: Problem, name: str = "points") -> tuple[Numbers, Numbers | None]:
    """The problem's points and scores, in k₀'s frame."""
    z = framed.frame.whiten(problem.x)
    scores = None if problem.scores is None else framed.frame.whiten_scores(problem.scores)
    return require_in_cube(z, name) if has_cube(framed.kernel) else z, scores


@compiled_hastily
def _probed(kernel: Kernel, z: Points, stein: bool) -> tuple[Block, Block | None]:
    """The Gram matrix; and for Stein's operator, that of ∇x·∇y k on a row and some near it."""
    if not stein:
        return core.gram(kernel, z), None
    spread = z.std(axis=0)
    near = z[:1] + PROBED_STEPS[:, None] * jnp.where(spread > 0, spread, 1)[None]
    return core.gram(kernel, z), core.gram(core.stein(kernel), (near, 0 * near))


@eager_only
def _probe(kernel: Kernel, frame: Frame, x: Numbers, stein: bool) -> None:
    """Refuse a user's kernel that some of the points show to be unfit."""
    if is_trusted(kernel) or is_spread(x):
        return
    z = frame.whiten(x[np.resize(subsample(len(x), PROBED_ROWS), PROBED_ROWS)])
    if not is_traced(found := _probed(kernel, z, stein)):
        gram, curvatures = to_host(found, float)
        _require_definite(gram)
        _require_curvature(curvatures)


def _require_curvature(curvatures: np.ndarray | None) -> None:
    """By Cauchy and Schwarz, ∇x·∇y k is greatest at equal points. A clamped root makes it zero."""
    if curvatures is None or not np.isfinite(curvatures).all():
        return
    own = curvatures.diagonal().clip(0)
    if (abs(curvatures[0]) > 1.1 * np.sqrt(own[0] * own) + 1e-30).any():
        raise ValueError(
            f"kernel has a wrong second derivative at equal points: ∇x·∇y k is {own[0]:.3g} there, "
            f"but {abs(curvatures[0]).max():.3g} nearby, so its KSD would be wrong. A clamped "
            "square root does this; use kernels.Matern, or write it in the squared distance"
        )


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
def _finite_parts(k0: Kernel, points: PyTree) -> tuple[Mask, Mask]:
    """For each point, whether its features are finite, and whether k₀(x, x) is."""
    features = k0.features(points)
    return jnp.isfinite(flat_rows(features)).all(axis=1), jnp.isfinite(k0.diagonal(features))


@eager_only
def _is_broken(value: Numbers) -> bool:
    return not np.isfinite(value).all()


def explain_nan(
    value: Numbers,
    framed: Framed,
    z: Numbers,
    companions: Numbers | None,
    name: str = "points",
    otherwise: str = "",
) -> None:
    """If a concrete result is not finite, raise its cause; or otherwise, if no row shows one."""
    if not _is_broken(value):
        return
    features, diagonal = map(np.asarray, _finite_parts(*framed.on(z, companions)))
    if not features.all() and framed.is_stein and companions is None:
        raise ValueError(BAD_SCORE.format(name, features.argmin()))
    if not (good := features & diagonal).all():
        raise ValueError(
            f"{name}: the kernel or its derivatives are not finite at row {good.argmin()}; check "
            "the kernel at equal points, and use float64 or rescale if values are huge"
        )
    raise ValueError(
        otherwise
        or f"the discrepancy of {name} is negative or not finite; check that the kernel is "
        "positive definite and has a finite gradient at equal points, and use float64 if values "
        "are huge or tiny"
    )
