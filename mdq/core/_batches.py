"""Mapping a costly function over points in bounded memory."""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.sharding import Mesh
from jaxtyping import PyTree

from mdq.core._arrays import ROWS, Numbers, by_platform, on_each_device, pad_rows

# The numbers that one batch of a user's function may make: 128 MiB or 1 GiB in float64.
BATCH = {"cpu": 2**24, "accelerator": 2**27}


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All of a computation's, those inside its loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def footprint(jaxpr: Jaxpr, looping: float = 1) -> float:
    """How many numbers a computation makes. A loop's count `looping` times."""
    count = 0
    for equation in jaxpr.eqns:
        count += sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
        inner = [value for value in jax.tree.leaves(equation.params) if hasattr(value, "eqns")]
        turns = looping if equation.primitive.name in ("scan", "while") else 1
        count += turns * (1 + sum(footprint(part, looping) for part in inner))
    return count


def map_rows(f: Callable, rows: Numbers, mesh: Mesh | None = None) -> PyTree:
    """Like vmap(f)(rows), in batches sized by the memory that f needs for one row."""
    n, rows = len(rows), jnp.asarray(rows)
    if mesh is not None:
        local = on_each_device(lambda part: map_rows(f, part), mesh, ROWS, ROWS)
        return jax.tree.map(lambda leaf: leaf[:n], local(pad_rows(rows, mesh.size)))

    f = jax.jit(f)  # So that measuring f and mapping it share one trace.
    batches = math.ceil(n * footprint(jax.make_jaxpr(f)(rows[0]).jaxpr) / by_platform(BATCH))
    if batches <= 1:
        return jax.vmap(f)(rows)
    size = math.ceil(n / batches)
    stacked = pad_rows(rows, size).reshape(-1, size, *rows.shape[1:])
    results = jax.lax.map(jax.checkpoint(jax.vmap(f)), stacked)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], results)
