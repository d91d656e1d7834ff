import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from mdq._fitting.herding import apportion, herd
from tests.reference import draws


def test_each_pick_gives_the_least_discrepancy_and_the_costs_add_up_to_it():
    x = draws(30, 2)
    gram = np.exp(-cdist(x, x, "sqeuclidean"))
    gram = gram - gram.mean(0) - gram.mean(1)[:, None] + gram.mean()
    picks, costs = herd(jnp.asarray(gram.diagonal()), lambda row: jnp.asarray(gram)[row], 8)
    chosen = []
    for _ in range(8):
        chosen.append(np.argmin([gram[np.ix_(*[[*chosen, i]] * 2)].sum() for i in range(30)]))
    assert picks.tolist() == chosen
    np.testing.assert_allclose(np.sum(costs.tolist()), gram[np.ix_(chosen, chosen)].sum())


def test_seats_go_to_the_highest_quotients():
    votes = np.array([53.0, 24.0, 23.0])
    quotients = votes[:, None] / np.arange(1, 15, 2)
    order = np.argsort(-quotients, axis=None)[:7] // 7
    assert apportion(votes, np.zeros(3), 7).tolist() == order.tolist()
