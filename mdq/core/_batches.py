"""Mapping a costly function over points in bounded memory."""

import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from mdq.core._arrays import ROWS, count_rows, on_each_device, pad_rows, take
from mdq.core._platforms import Platform, by_platform

# The numbers that one batch of a user's function may make: 128 MiB or 1 GiB in float64.
BATCH: dict[Platform, int] = {"cpu": 2**24, "accelerator": 2**27}


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All of a computation's, those inside its loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def footprint(jaxpr: Jaxpr, looping: float = 1) -> float:
    """How many numbers a computation makes, if each of its loops takes `looping` turns."""
    count = 0
    for equation in jaxpr.eqns:
        count += sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
        inner = jaxprs_in_params(equation.params)
        turns = looping if equation.primitive.name in ("scan", "while") else 1
        count += turns * (1 + sum(footprint(part, looping) for part in inner))
    return count


def run_jaxpr(jaxpr: Jaxpr, constants: Sequence, *inputs: Array) -> list[Array]:
    """The outputs of a traced computation."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*inputs)


def map_rows(f: Callable, rows: PyTree, mesh: Mesh | None = None) -> PyTree:
    """Like vmap(f)(rows), in batches sized by the memory that f needs for one row."""
    rows = jax.tree.map(jnp.asarray, rows)
    if mesh is not None:
        return share_rows(lambda part: map_rows(f, part), rows, mesh)

    # JAX remembers a trace by the function's identity. A new lambda makes it read f as it is now.
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    traced, output = jax.make_jaxpr(lambda row: f(row), return_shape=True)(one)

    @jax.vmap
    def batch(row: PyTree) -> PyTree:
        results = run_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(row))
        return jax.tree.structure(output).unflatten(results)

    n = count_rows(rows)
    batches = math.ceil(n * footprint(traced.jaxpr) / by_platform(BATCH))
    return map_batches(batch, rows, math.ceil(n / max(batches, 1)))


def map_batches(f: Callable, rows: PyTree, size: int) -> PyTree:
    """f(rows), for an f that treats each row alone, on at most `size` rows at a time.

    Unlike `lax.map`, it gives f whole batches, and pads the last so that f is compiled once.
    """
    if (n := count_rows(rows)) <= size:
        return f(rows)
    size = math.ceil(n / math.ceil(n / size))
    stacked = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), pad_rows(rows, size))
    results = jax.lax.map(jax.checkpoint(lambda part: f(part)), stacked)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:n], results)


def share_rows(f: Callable, rows: PyTree, mesh: Mesh | None) -> PyTree:
    """f(rows), for an f that treats each row alone, with a share of the rows on each device."""
    if mesh is None:
        return f(rows)
    results = on_each_device(lambda part: f(part), mesh, ROWS, ROWS)(pad_rows(rows, mesh.size))
    return take(results, slice(count_rows(rows)))
