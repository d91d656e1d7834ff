"""Kernel herding among fixed rows, as one compiled loop, and the turns of groups in it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mdq._runtime.compiling import compiled
from mdq.core._arrays import Index, Points, Weights
from mdq.core._geometry import distances


def herd(
    cost: Float[Array, " N"],
    column: Callable[[Index], Float[Array, " N"]],
    n: int,
    restrict: Callable[[Float[Array, " N"], Index], Array] = lambda cost, turn: cost,
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """n rows, each of least cost k₀(x, x) + 2 Σ k₀(x_i, x); and what each added to n² D².

    column(i) is k₀ between row i and all rows. restrict gives the costs that each turn goes by.
    """

    def pick(cost: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmin(restrict(cost, turn))
        return cost + 2 * column(best), (best, cost[best])

    return jax.lax.scan(pick, cost, jnp.arange(n))[1]


def apportion(shares: Float[Array, " groups"], seats: Array, n: int) -> Int[Array, " n"]:
    """The group that gets each of n more seats, by Sainte-Laguë's rule.

    Any first few of them are in proportion too.
    """

    def turn(seats: Array, _: None) -> tuple[Array, Array]:
        group = jnp.argmax(shares / (seats + 0.5))
        return seats.at[group].add(1), group

    return jax.lax.scan(turn, seats, length=n)[1]


@partial(compiled, effort="least")
def herd_directions(draws: Points, n: int) -> Points:
    """n of some unit vectors, each the one that lowers the energy distance most."""

    def column(row: Index) -> Weights:
        return distances(draws[row][None], draws)[0]

    means = jax.lax.map(lambda row: column(row).mean(), jnp.arange(len(draws)))
    return draws[herd(2 * means, lambda row: means - column(row), n)[0]]
