"""Users' log-densities, kernels and embeddings as they are now, for compiled code.

Compiled code is found again by its static arguments. A user's function must not be one of them:
what it reads may have changed, and it would be kept alive. So each is replaced by a `Program`.
"""

import copy
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from mdq import core
from mdq._inputs.points import Layout
from mdq._inputs.space import Space
from mdq._runtime.compiling import standard_rules
from mdq._runtime.gradients import detach, under_transform
from mdq._runtime.host import eager_only
from mdq._runtime.program import Program, custom_rules, fingerprint
from mdq._targets.density import Density
from mdq._targets.embeddings import Embedding
from mdq._targets.sphere import Sphere
from mdq.core._arguments import call_traced, require_concrete
from mdq.core._arrays import (
    Block,
    Numbers,
    Points,
    Scalar,
    Vector,
    Weights,
    flat_rows,
    stack_of,
    take,
)
from mdq.core._kernel import (
    Function,
    Kernel,
    Multiple,
    Product,
    Sum,
    TiledKernel,
    ZeroMeanKernel,
    has_short_cuts,
    is_built_in,
    magnitudes_of,
)
from mdq.core._tiles import Tiling
from mdq.core._zero_mean import CentredKernel, SteinKernel, as_two, score_at
from mdq.kernels._radial import Radial
from mdq.kernels._wrappers import Whitened

Module = TypeVar("Module", bound=eqx.Module)

_OUTSIDE = (
    "a model outside JAX, given with score=, cannot depend on traced values and has no derivative "
    "in its parameters; write it in JAX, with jax.custom_vjp round the part that is outside, or "
    "take differences"
)


def _scalar_program(function: Callable, name: str, example: PyTree) -> Program:
    if isinstance(function, Program):
        return function
    return Program(partial(call_traced, function, name), example, kept=False)


def freeze_target(target: PyTree) -> PyTree:
    """The target, with all that its log-density reads, tracers too, as leaves of its pytree."""
    if not isinstance(target, Density | Sphere) or target.logdensity is None:
        return target
    if isinstance(target, Density) and target.score is not None:
        if under_transform():
            _require_untraced(detach(target.position), lambda x: target.logdensity(x))
        return target
    program = _scalar_program(target.logdensity, "logdensity", target.space.position)
    return _with(target, logdensity=program)


@eager_only
def _require_untraced(position: PyTree, call: Callable[[PyTree], PyTree]) -> None:
    """A Python function shows what it closes over only when it is called."""
    with suppress(ArithmeticError, RuntimeError, ValueError):
        try:
            with jax.ensure_compile_time_eval():
                value = call(jax.tree.map(lambda x: x.copy(), position))
        except jax.errors.JAXTypeError:
            raise TypeError(_OUTSIDE) from None
        require_concrete(_OUTSIDE, value)


def _with(module: Module, **fields: PyTree) -> Module:
    """A copy with some fields replaced, and no check run again."""
    other = copy.copy(module)
    vars(other).update(fields)
    return other


def _from_flat(point: PyTree, flat: Vector) -> PyTree:
    """A flat vector in the form, and the types, of an example point."""
    leaves = Layout(point).unflatten(flat)
    return jax.tree.map(lambda leaf, like: leaf.astype(jnp.result_type(like)), leaves, point)


def _flat_example(point: PyTree) -> np.ndarray:
    return np.zeros(Layout(point).size)


def _on_flat(program: Program, *points: PyTree) -> Scalar:
    return program([flat_rows(take(point, None))[0] for point in points])


def _of_points(function: Callable, name: str, point: PyTree, count: int) -> Callable:
    """A scalar function of so many points, frozen. It takes them in any form of the same size."""

    def on_vectors(vectors: list[Vector]) -> Scalar:
        return call_traced(function, name, *(_from_flat(point, flat) for flat in vectors))

    return Partial(_on_flat, Program(on_vectors, [_flat_example(point)] * count, kept=False))


class _FrozenEmbedding(eqx.Module):
    mean: Callable
    total: Callable


def _freeze_embedding(embedding: Any, point: PyTree) -> Any:
    if isinstance(embedding, Embedding) and not embedding.is_users_own():
        flat = point if embedding.frame is None else _flat_example(point)
        return _with(embedding, kernel=freeze_kernel(embedding.kernel, flat))
    mean = _of_points(embedding.mean, "embedding.mean", point, 1)
    return _FrozenEmbedding(mean, _of_points(embedding.total, "embedding.total", point, 0))


class _Stamped(Multiple):
    """A kernel with short cuts of its own, which no one function could stand for.

    The stamp is a fingerprint of what it computes now, so that a change compiles it again.
    """

    stamp: Hashable = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, point: PyTree) -> "_Stamped":
        arrays, rest = eqx.partition(kernel, eqx.is_array)

        def pairs(arrays: PyTree, x: PyTree) -> tuple:
            kernel = eqx.combine(arrays, rest)
            return kernel(take(x, 0), take(x, 1)), core.gram(kernel, x)

        def sums(arrays: PyTree, x: PyTree) -> tuple:
            kernel, ones = eqx.combine(arrays, rest), jnp.ones(2)
            return kernel.pair_sum(x, ones), kernel.matvec(x, None, ones)

        with standard_rules():
            traces = [jax.make_jaxpr(f)(arrays, stack_of(point, 2)) for f in (pairs, sums)]
        rules = custom_rules(traces[0], len(jax.tree.leaves(point)))
        return cls(1.0, kernel, (fingerprint(traces), rules))


def freeze_kernel(kernel: Kernel, point: PyTree) -> Kernel:
    """A kernel with the same values for points like this one, and no code that may go stale."""
    if not is_built_in(kernel):
        if has_short_cuts(type(kernel)):
            return _Stamped.of(kernel, point)
        return Function(_of_points(kernel, "kernel", point, 2))
    match kernel:
        case Function():
            return Function(_of_points(kernel.function, "kernel", point, 2))
        case Radial():
            return kernel.with_profile(_scalar_program(kernel.profile, "profile", np.zeros(())))
        case Whitened():
            return _with(kernel, base=freeze_kernel(kernel.base, _flat_example(point)))
        case Multiple():
            return _with(kernel, base=freeze_kernel(kernel.base, point))
        case Sum() | Product():
            left, right = (freeze_kernel(side, point) for side in (kernel.left, kernel.right))
            return _with(kernel, left=left, right=right)
        case SteinKernel(score=None) | CentredKernel(embedding=None):
            own = as_two(point, "scores" if isinstance(kernel, SteinKernel) else "offsets")[0]
            return _with(kernel, kernel=freeze_kernel(kernel.kernel, own))
        case SteinKernel() if kernel.score is not None:
            point = jax.tree.map(lambda leaf: np.zeros(leaf.shape), point)
            score = Program(partial(score_at, kernel.score), point, kept=False)
            return SteinKernel(freeze_kernel(kernel.kernel, point), score)
        case CentredKernel() if hasattr(kernel.embedding, "coordinates"):
            return _Stamped.of(kernel, point)
        case CentredKernel():
            embedding = _freeze_embedding(kernel.embedding, point)
            return CentredKernel(freeze_kernel(kernel.kernel, point), embedding)
    return kernel


class FlatK0(TiledKernel, ZeroMeanKernel):
    """A user's k₀ on flat rows, which are all that the verbs hold."""

    k0: Kernel
    point: PyTree  # An example, in the user's form and types.

    @classmethod
    def of(cls, k0: ZeroMeanKernel, rows: PyTree, moving: bool) -> "FlatK0":
        """For points like these rows. Unless they move, whole numbers are passed on as such."""

        def example(leaf: Numbers) -> np.ndarray:
            whole = not (moving or jnp.issubdtype(leaf.dtype, jnp.floating))
            return np.zeros(
                leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype if whole else float)
            )

        point = jax.tree.map(example, rows)
        return cls(freeze_kernel(k0, point), point)

    @property
    def space(self) -> Space:
        return Space(self.point)

    def features(self, x: Points) -> PyTree:
        return self.k0.features(_from_flat(self.point, x))

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.k0.tile(a, b)

    def tiling(self, a: PyTree) -> Tiling:
        return self.k0.tiling(a)

    def pair_sum(
        self,
        x: Points,
        v: Weights,
        y: Points | None = None,
        w: Weights | None = None,
        *,
        mesh: Mesh | None = None,
    ) -> Scalar:
        y = None if y is None else _from_flat(self.point, y)
        return self.k0.pair_sum(_from_flat(self.point, x), v, y, w, mesh=mesh)

    def magnitudes(self, a: PyTree) -> Float[Array, " n"]:
        return magnitudes_of(self.k0, a)
