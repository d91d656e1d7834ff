"""BlackJAX's log-densities and positions need no importer."""

import blackjax
import jax
import numpy as np
import pytest

import mdq
from mdq._cli.demo import logdensity

POSITION = {"mu": 0.0, "log_tau": 0.0, "z": np.zeros(8)}


@pytest.mark.slow
def test_eight_schools_as_a_plain_function_agrees_with_the_reference(check_schools):
    points = mdq.quantise(mdq.Density(logdensity, POSITION), 100).points
    mu, tau = points["mu"], np.exp(points["log_tau"])
    check_schools(mu, tau, mu[:, None] + tau[:, None] * points["z"])


@pytest.mark.slow
def test_chains_of_positions_work_with_the_density_or_the_samplers_gradients():
    sampler = blackjax.mala(logdensity, 0.2)

    def chain(key):
        def step(state, key):
            return (sampler.step(key, state)[0],) * 2

        return jax.lax.scan(step, sampler.init(POSITION), jax.random.split(key, 100))[1]

    states = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 3))
    target = mdq.Density(logdensity, POSITION)
    by_scores = mdq.ksd(states.position, scores=states.logdensity_grad, chains=True)
    assert mdq.ksd(states.position, target) == pytest.approx(by_scores)
    with pytest.warns(mdq.AccuracyWarning, match="R-hat is high for mu"):  # MALA is slow in mu.
        result = mdq.thin(states.position, 10, target)
    chains, draws = np.divmod(result.indices, 100)
    np.testing.assert_array_equal(result.points["z"], states.position["z"][chains, draws])
