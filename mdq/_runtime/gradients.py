"""Stopping a derivative, and refusing one only when it is needed."""

from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from mdq.core._arguments import is_traced, outside_any_trace


def under_transform() -> bool:
    """Whether jit, vmap or a derivative is at work, so that a closure may hold tracers."""
    inside = get_opaque_trace_state()
    with outside_any_trace():
        return inside != get_opaque_trace_state()


def detach(tree: PyTree) -> PyTree:
    """`stop_gradient` on the tracers. Under an eager grad or jvp they become concrete arrays."""

    def stop(leaf: PyTree) -> PyTree:
        if not is_traced(leaf):
            return leaf
        value = jax.lax.stop_gradient(leaf)  # It may be a Python float, which would be static.
        return value if isinstance(value, jax.Array) else np.asarray(value, leaf.dtype)

    return jax.tree.map(stop, tree) if is_traced(tree) else tree


def is_real(leaf: object) -> bool:
    """Whether a leaf is an array that can have a tangent."""
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)


def refuse(
    outputs: PyTree, inputs: PyTree, message: str, *, quiet: bool = False, alone: bool = False
) -> PyTree:
    """The outputs, whose derivative raises TypeError(message) if it is used.

    That is their derivative with respect to the inputs and, unless alone is set, to anything else
    that they came from. An eager jvp computes every tangent, used or not; with quiet, forward mode
    gives NaN.
    """
    sources = jax.tree.leaves(inputs if alone else (inputs, outputs))
    sources = [x for x in sources if is_traced(x) and is_real(x)]
    if not sources:
        return outputs
    leaves, structure = jax.tree.flatten(outputs)
    refused = iter(_refuse(message, quiet, [x for x in leaves if is_real(x)], sources))
    return structure.unflatten([next(refused) if is_real(x) else x for x in leaves])


def refuse_at_once(inputs: PyTree, message: str) -> None:
    """Raise TypeError(message) if the inputs have a derivative, whether or not it is used.

    It is for those that give whole numbers, which can carry no refusal.
    """
    if sources := [x for x in jax.tree.leaves(inputs) if is_traced(x) and is_real(x)]:
        _unmoved(message, sources)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unmoved(message: str, sources: list[Array]) -> list[Array]:
    return sources


@partial(_unmoved.defjvp, symbolic_zeros=True)
def _unmoved_jvp(message: str, primals: tuple, tangents: tuple) -> tuple[list, list]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[0]):
        raise TypeError(message)
    return primals[0], tangents[0]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refuse(message: str, quiet: bool, outputs: list[Array], sources: list[Array]) -> list[Array]:
    return [jnp.asarray(x) for x in outputs]


@partial(_refuse.defjvp, symbolic_zeros=True)
def _refuse_jvp(message: str, quiet: bool, primals: tuple, tangents: tuple) -> tuple[list, list]:
    outputs = _refuse(message, quiet, *primals)
    moving = [jnp.sum(t) for t in tangents[1] if not isinstance(t, SymbolicZero)]
    if not moving:
        return outputs, tangents[0]
    mark = _refusal.bind(sum(moving[1:], moving[0]), message=message, quiet=quiet)
    return outputs, [jnp.broadcast_to(mark.astype(x.dtype), x.shape) for x in outputs]


def _fail(*_: object, message: str, quiet: bool) -> NoReturn:
    raise TypeError(message)


def _evaluate(tangent: Array, *, message: str, quiet: bool) -> Array:
    return jnp.full_like(tangent, jnp.nan) if quiet else _fail(message=message, quiet=quiet)


# A linear map that raises when it is run, compiled or transposed. JAX does none of these to a
# tangent that nothing uses.
_refusal = Primitive("refused_derivative")
_refusal.def_abstract_eval(lambda tangent, **_: tangent)
_refusal.def_impl(_evaluate)
mlir.register_lowering(_refusal, mlir.lower_fun(_evaluate, multiple_results=False))
ad.deflinear2(_refusal, _fail)
batching.defvectorized(_refusal)
