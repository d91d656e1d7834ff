"""What a result remembers of its target, so that it can be summarised and saved without it."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from mdq._statistics.rows import kish_size, systematic
from mdq._stored import Stored
from mdq.core._arrays import Numbers, namespace

# A result holds at most 32 MB of draws, but always enough of them to show a 95% quantile.
MOST_NUMBERS, FEWEST_ROWS, MOST_ROWS = 2**22, 2**11, 2**16


class Reference(eqx.Module, Stored):
    """Weighted draws from a target.

    Attributes:
        draws: In the form and the space of the result's points, with a leading axis m.
        weights: Shape (m,); they sum to one.
        ess: The number of independent draws that they are worth.
        private: Whether they are a user's own rows, which a file holds only on request.
    """

    draws: PyTree
    weights: Numbers
    ess: Numbers
    private: bool = eqx.field(default=True, static=True)

    @classmethod
    def of_draws(
        cls, draws: PyTree, weights: Numbers | None = None, ess: Numbers | float | None = None
    ) -> "Reference":
        """These draws, or a stratified sample of them if they are too many to hold."""
        leaves, xp = jax.tree.leaves(draws), namespace(weights, ess)
        m, size = len(leaves[0]), sum(leaf.size for leaf in leaves)
        shares = np.full(m, 1 / m) if weights is None else weights / weights.sum()
        n_eff = xp.asarray(kish_size(shares) if ess is None else ess, float)
        if m <= (rows := int(np.clip(MOST_NUMBERS * m // size, FEWEST_ROWS, MOST_ROWS))):
            return cls(draws, shares, n_eff)
        picked = systematic(shares, rows)
        draws = jax.tree.map(lambda leaf: namespace(leaf, picked).asarray(leaf)[picked], draws)
        return cls(draws, np.full(rows, 1 / rows), 1 / (1 / n_eff + 1 / rows - 1 / m))
