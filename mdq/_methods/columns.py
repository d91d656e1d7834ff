"""The law of some of a target's coordinates, for `quantise(columns=...)`."""

import jax
import numpy as np

from mdq._inputs.columns import ChosenColumns, choose_columns
from mdq._methods.arguments import Selection
from mdq._methods.posterior import Posterior
from mdq._targets.density import Density
from mdq._targets.known import Empirical, Known, marginal


def known_marginal(target: Known, columns: Selection) -> Known:
    """The known target's law in some columns."""
    space = target.space
    rows = space.layout.unflatten(np.zeros((1, space.layout.size)))
    chosen = choose_columns(columns, rows, space.labels)
    if chosen.entries is None:
        return marginal(target, chosen.indices, chosen.labels)
    if not isinstance(target, Empirical):
        raise TypeError(
            "columns needs flat points for a Mixture; pass its samples as one Empirical"
        )
    return Empirical(chosen.of(space.layout.unflatten(target.points)), target.weights)


def chosen_of(target: Density, columns: Selection) -> ChosenColumns:
    """The user's columns among a model's values. Their names are checked before any sampling."""
    space = target.space
    rows = jax.eval_shape(space.decode, np.zeros((1, len(space.origin()))))
    return choose_columns(columns, jax.tree.map(lambda a: np.zeros(a.shape), rows), space.labels)


def sampled_marginal(posterior: Posterior, chosen: ChosenColumns) -> Empirical:
    """A Density's draws in those columns."""
    sample = Empirical(chosen.of(posterior.decoded()[0]), posterior.sample.weights)
    return sample.replace(labels=chosen.labels)
