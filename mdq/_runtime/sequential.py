"""Functions that vmap cannot batch, such as callbacks with no `vmap_method`, run row by row."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn
from jax.interpreters.batching import fancy_primitive_batchers
from jaxtyping import Array, PyTree

from mdq._runtime.compiling import compiled
from mdq.core._arrays import Numbers, Scalar
from mdq.core._batches import equations, run_jaxpr


def can_batch(f: Callable, x: Numbers) -> bool:
    """Whether vmap can batch the pytree f, and its gradient if it has one. It is traced once."""
    # As an argument of eval_shape, f would stay in JAX's caches, with its data.
    return eqx.filter_eval_shape(lambda x: _can_batch(f, x), jax.ShapeDtypeStruct(x.shape, x.dtype))


@compiled
def _can_batch(f: Callable, x: Array) -> bool:
    closed, output = jax.make_jaxpr(lambda x: f(x), return_shape=True)(x)
    if not any(map(_is_doubtful, equations(closed.jaxpr))):
        return True
    scalar = getattr(output, "shape", None) == ()
    try:
        jax.eval_shape(jax.vmap(jax.value_and_grad(f) if scalar else lambda x: f(x)), x[None])
    except NotImplementedError:
        return False
    return True


def _is_doubtful(equation: JaxprEqn) -> bool:
    """A custom reverse rule is not in the trace, and may hold anything."""
    if equation.primitive.name == "custom_jvp_call":
        return False
    ruled = equation.primitive in fancy_primitive_batchers
    return not ruled or equation.params.get("vmap_method", "") is None


def in_turn(f: Callable[[Array], Scalar], x: Array) -> Scalar:
    """f(x), whose value and gradient vmap turns into a loop."""
    closed = jax.make_jaxpr(lambda x: f(x))(x)

    def run(inputs: list) -> Scalar:
        return run_jaxpr(closed.jaxpr, inputs[:-1], inputs[-1])[0]

    looped = jax.custom_jvp(lambda inputs: sequential_vmap(run)(inputs))

    @partial(looped.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
        moves = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]

        def both(inputs: list) -> PyTree:
            moving, rest = eqx.partition(inputs, moves)
            return jax.value_and_grad(lambda moving: run(eqx.combine(moving, rest)))(moving)

        value, slopes = sequential_vmap(both)(*primals)
        pairs = zip(slopes, tangents[0], strict=True)
        return value, sum((jnp.sum(a * b) for a, b in pairs if a is not None), jnp.zeros(()))

    return looped([*map(jnp.asarray, closed.consts), x])
