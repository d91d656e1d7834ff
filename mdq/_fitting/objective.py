"""What every descent of points is asked, what it minimises, and what it finds."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from mdq import core
from mdq._fitting.driver import Outcome
from mdq.core._arrays import Key, Numbers, Points, Scalar, Weights, namespace
from mdq.core._kernel import ZeroMeanKernel

K0 = TypeVar("K0", bound=ZeroMeanKernel)
Maps = TypeVar("Maps", bound=Callable[[Points], PyTree] | None)


class Options(NamedTuple):
    """What the user asked of a fit. Kept points, and those of init, are in flat coordinates."""

    n: int
    key: Key
    steps: int
    tolerance: Numbers | float
    weighted: bool = False
    mesh: Mesh | None = None
    init: Numbers | None = None
    kept: Numbers | None = None

    @property
    def total(self) -> int:
        return self.n + (0 if self.kept is None else len(self.kept))

    def params(self, z: Numbers) -> Numbers | tuple[Numbers, Numbers]:
        """What a descent moves: the new points, and perhaps the log-weights of all."""
        return (z, np.zeros(self.total)) if self.weighted else z

    def fit(self, end: Outcome) -> "Fit":
        z, logits = end.params if self.weighted else (end.params, None)
        weights = np.full(self.total, 1 / self.total) if logits is None else jax.nn.softmax(logits)
        return Fit(z, weights, end.history, end.converged)

    def equal_if(self, flag: Numbers, weights: Numbers) -> Numbers:
        """A fit's weights; or equal ones, if real rows have taken the place of its points."""
        return namespace(flag, weights).where(flag, 1 / self.total, weights)

    def after_kept(self, x: Numbers) -> Numbers:
        return x if self.kept is None else namespace(self.kept, x).concatenate([self.kept, x])


class Fit(NamedTuple):
    """Points, the weights of the kept and the new, and the objective's root at each step."""

    x: Numbers
    weights: Numbers
    history: Numbers
    converged: Numbers | bool
    scores: Numbers | None = None  # At x, if they have been found.
    log_p: Numbers | None = None  # Likewise.
    measured: bool = False  # Whether the history ends on the discrepancy of x.


class Objective(eqx.Module, Generic[K0, Maps]):
    """D² = wᵀK₀w of the kept points and new ones u, as a function of u or of (u, log w)."""

    k0: K0
    maps: Maps  # From u to the rows that k₀ takes.
    kept: PyTree
    mesh: Mesh | None = eqx.field(static=True)

    def __call__(self, params: Points | tuple[Points, Weights]) -> Scalar:
        u, logits = params if isinstance(params, tuple) else (params, None)
        rows: PyTree = u if (maps := self.maps) is None else maps(u)
        if self.kept is not None:
            rows = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self.kept, rows)
        weights = None if logits is None else jax.nn.softmax(logits)
        return core.squared_discrepancy(self.k0, rows, weights, mesh=self.mesh)
