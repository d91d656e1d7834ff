"""The wild bootstrap of the KSD, for draws or for chains (Chwialkowski et al., 2016)."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from mdq import core
from mdq._checking.independence import chain_order, serial_dependence
from mdq._runtime.compiling import compiled, compiled_hastily
from mdq._statistics.diagnostics import autocorrelation_time
from mdq._statistics.rows import distinct_size, first_copy
from mdq.core._arrays import Key, Points, Scalar, count_rows, stream
from mdq.core._kernel import Kernel

RUN_LENGTH = 4  # Signs last this × memory^⅔ × n^⅓ draws: the block bootstrap's rate.


@compiled_hastily
def sign_runs(z: Points, scores: Points) -> tuple[Scalar, Int[Array, " n"], Scalar]:
    """The chance that a sign flips, each row's place among the signs, and the rows' ESS."""
    n, series = len(z), jnp.hstack([z, scores])
    place = chain_order(n, serial_dependence(z).lag)
    memory = autocorrelation_time(series.at[place].set(series)).max()
    flip = jnp.minimum(0.5, 1 / (RUN_LENGTH * memory ** (2 / 3) * n ** (1 / 3)))
    return flip, place[first_copy(z)], jnp.minimum(n / memory, distinct_size(z, jnp.ones(n)))


@compiled
def bootstrap_statistics(
    k0: Kernel, points: PyTree, runs: tuple | None, resamples: int, key: Key, mesh: Mesh | None
) -> Float[Array, " b"]:
    """n · KSD² under random signs. The first has none flipped."""
    n = count_rows(points)
    flips = jax.random.uniform(stream(key, 0), (n, resamples + 1), jnp.float32)
    flips = (flips < (runs[0] if runs else 0.5)) & (jnp.arange(resamples + 1) > 0)[None]
    if runs:
        flips = jax.lax.scan(lambda a, b: (a ^ b, a ^ b), flips[0], flips)[1][runs[1]]
    signs = jnp.where(flips, -1, 1).astype(float)
    return jnp.sum(signs * core.matvec(k0, points, None, signs, mesh=mesh), axis=0) / n
