"""Normal scores: Φ⁻¹ of a value's rank in its coordinate, which is finite for any tails."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from mdq.core._arrays import Columns, subsample

Ordered = Float[Array, "d k"]  # Each coordinate of some equally weighted draws, sorted.

UNSEEN = 3.3  # The normal score of any other value of a constant: about one draw in 2,000.
RANKED = 1024  # The rows whose quantiles stand for all.
KNOTS = np.linspace(-3, 3, 48)  # Rounding to these normal scores adds 0.1% to a variance.


def sort(x: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """Sort finite numbers by their bits, as XLA sorts integers many times faster on a CPU."""
    whole = jnp.iinfo(f"int{8 * x.dtype.itemsize}")

    def flip(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ whole.max, bits)

    bits = flip(jax.lax.bitcast_convert_type(x, whole.dtype))
    return jax.lax.bitcast_convert_type(flip(jax.lax.sort(bits, is_stable=False)), x.dtype)


def normal_scores(x: Columns, table: Ordered) -> Columns:
    """Φ⁻¹ of the table's CDF, which is linear between the middles of its values' masses."""
    k = table.shape[1]

    def one(x: Array, values: Array) -> Array:
        just_below = jnp.nextafter(values - 1e-30, -jnp.inf)
        ranks = jnp.searchsorted(values, jnp.concatenate([just_below, values, x]), "right")
        levels = (ranks[:k] + ranks[k : 2 * k]).astype(x.dtype) / k - 1  # From −1 to 1.
        ends = jnp.clip(ranks[2 * k :] - np.array([[1], [0]]), 0, k - 1)
        (low, high), (first, last) = (
            a.at[ends].get(mode="promise_in_bounds") for a in (values, levels)
        )
        level = first + (last - first) * jnp.where(high > low, (x - low) / (high - low), 0)
        # The middle of a large last tie is far from the end, so what lies past it needs a score.
        past = (high == low) & (abs(x - low) > 1e-5) & (jnp.sign(x - low) * level < 0.9)
        return jnp.where(past, jnp.sign(x - low) * UNSEEN, 2**0.5 * jax.lax.erf_inv(level))

    return jax.vmap(one)(x, table)


def coarse_scores(x: Float[Array, "d n"]) -> tuple[Float[Array, "d n"], Float[Array, "d 1"]]:
    """The normal scores of rows among themselves, to about 0.05; and their median.

    They are counted against a few quantiles, as XLA sorts and searches long chains slowly on a CPU.
    """
    ordered = sort(x[:, subsample(x.shape[1], RANKED)])
    count = ordered.shape[1]
    table = ordered[:, (ndtr(KNOTS) * count).astype(int)].T

    def add(total: Array, quantile: Array) -> tuple[Array, None]:
        return total + jnp.sign(x - quantile[:, None]), None

    total = jax.lax.scan(add, jnp.zeros_like(x), table, unroll=4)[0]
    return total * float(KNOTS[1] - KNOTS[0]) / 2, ordered[:, count // 2, None]
