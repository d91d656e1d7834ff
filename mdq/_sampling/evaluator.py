"""A log-density and its gradient for rows on the host, counted against a budget.

All that the sampler asks of a model is this one function. So a first call compiles one small
program, a model needs no second derivative and need not be in JAX, and Ctrl-C is heard at once.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from threadpoolctl import ThreadpoolController

from mdq._defaults import sampling
from mdq._inputs.checks import require_concrete
from mdq._pairwise.arrays import Points, precision
from mdq._targets.density import Density

Rows = Float[np.ndarray, "n d"]
Values = Float[np.ndarray, " n"]
LogDensity = Callable[[Rows], tuple[Values, Rows]]  # Rows to their log-densities and scores.


@contextmanager
def own_arithmetic() -> Iterator[None]:
    """For NumPy work on small matrices, where overflow is expected and threads only wait.

    On a busy machine BLAS's threads make it several times slower. Models are called outside it.
    """
    with _threads().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


_threads = cache(ThreadpoolController)


class Spent(Exception):
    """The budget does not cover the next evaluation."""


@partial(jax.jit, static_argnums=0)
def _batch(static: tuple, leaves: list, x: Points) -> Float[Array, "n d+1"]:
    """Plain jit on flat leaves, which dispatches several times sooner than a filtered one."""
    structure, others = static
    target = jax.tree.unflatten(structure, eqx.combine(leaves, list(others)))
    return jnp.column_stack(jax.vmap(jax.value_and_grad(target.log_p))(x))


class Evaluator:
    """Calls a model on rows. Where it is not finite, or raises, log p is −∞ and the score is zero.

    A JAX model takes batches of one width, and their padding counts too. Any other takes one row at
    a time. report is told how many rows each call took.
    """

    def __init__(self, target: Density, budget: float, report: Callable[[int], object]) -> None:
        self.budget, self.report, self.count, self.failures = budget, report, 0, 0
        self.in_jax = target.score is None
        most = sampling.CHAINS if self.in_jax else sampling.CHAINS_IN_TURN
        self.chains = int(
            np.clip(2 ** int(np.log2(budget / sampling.BUDGET_PER_CHAIN + 1)), 4, most)
        )
        self.width, self.eps = self.chains, float(precision().eps)
        if self.in_jax:
            leaves, structure = jax.tree.flatten(target)
            leaves, others = eqx.partition(leaves, eqx.is_array)
            self.model = partial(_batch, (structure, tuple(others)), jax.device_put(leaves))
        else:
            self.model, self.width, self.eps = target.on_host(self._failed), 1, np.finfo(float).eps

    def _failed(self, error: Exception) -> None:
        """Solvers give up at wild parameters. But the first call is at the user's own position."""
        if "KeyboardInterrupt" in str(error):  # JAX wraps one that reaches a callback.
            raise KeyboardInterrupt from error
        self.failures += self.width
        if not self.count or self.failures > sampling.PATIENCE:
            raise error

    def _one_batch(self, x: Rows) -> Rows:
        try:
            both = self.model(x)
            if not self.count:
                require_concrete("sampling cannot run under jit; pass init and kernel", both)
            return np.array(both, float)
        except (ArithmeticError, RuntimeError, ValueError) as error:
            self._failed(error)
            return np.full((len(x), x.shape[1] + 1), np.nan)

    def __call__(self, x: Rows) -> tuple[Values, Rows]:
        n, cost = len(x), len(x) + -len(x) % self.width
        if self.count and self.count + cost > self.budget:
            raise Spent
        if not self.in_jax:
            both = self.model(x)
        elif n == self.width:
            both = self._one_batch(x)
        else:
            batches = x[np.arange(cost).clip(max=n - 1)].reshape(-1, self.width, x.shape[1])
            both = np.concatenate([self._one_batch(rows) for rows in batches])[:n]
        self.count += cost
        self.report(cost)
        if np.isfinite(both).all():
            self.failures = 0
            return both[:, 0], both[:, 1:]
        good = np.asarray(np.isfinite(both).all(axis=1))
        self.failures *= not good.any()
        return np.where(good, both[:, 0], -np.inf), np.where(good[:, None], both[:, 1:], 0)

    @contextmanager
    def within(self, budget: float) -> Iterator[None]:
        """Spend at most this much more for a while, if that much is left.

        Meanwhile JAX does not log the traceback of each solver that gives up.
        """
        log = logging.getLogger("jax._src.callback")
        silent, log.disabled = log.disabled, True
        whole, self.budget = self.budget, min(self.budget, self.count + budget)
        try:
            yield
        finally:
            self.budget, log.disabled = whole, silent
