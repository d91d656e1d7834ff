"""Discrete latent sites are summed out."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mdq

numpyro = pytest.importorskip("numpyro")
pytest.importorskip("funsor")
scan = pytest.importorskip("numpyro.contrib.control_flow").scan
dist = numpyro.distributions

Y, SHARES = np.array([-1.0, 0.5, 2.0]), np.array([0.3, 0.7])
MU = np.random.default_rng(0).normal(size=(30, 2))


def mixture(y):
    mu = numpyro.sample("mu", dist.Normal(jnp.zeros(2)).to_event(1))
    numpyro.deterministic("gap", mu[1] - mu[0])
    with numpyro.plate("rows", len(y)):
        own = numpyro.deterministic("own", mu[numpyro.sample("k", dist.Categorical(SHARES))])
        numpyro.sample("y", dist.Normal(own), obs=y)


def test_a_mixture_has_its_marginal_density_and_no_site_that_needs_the_labels():
    def by_hand(mu):
        return jnp.log(norm.pdf(Y[:, None], mu) @ SHARES).sum() - mu @ mu / 2

    target = mdq.from_numpyro(mixture, (Y,))
    assert mdq.ksd({"mu": MU}, target) == pytest.approx(mdq.ksd(MU, by_hand))
    assert set(target.space.decode(MU)) == {"mu", "gap"}
    traced = jax.jit(lambda y: mdq.from_numpyro(mixture, (y,)).log_p(MU[0]))(Y)
    assert traced == pytest.approx(by_hand(MU[0]) - np.log(2 * np.pi))


@pytest.mark.slow
def test_a_hidden_markov_model_agrees_with_the_forward_algorithm():
    moves = jnp.array([[0.9, 0.1], [0.4, 0.6]])

    def model():
        def step(state, y):
            state = numpyro.sample("state", dist.Categorical(moves[state]))
            numpyro.sample("y", dist.Normal(mu[state]), obs=y)
            return state, None

        mu = numpyro.sample("mu", dist.Normal(jnp.zeros(2)).to_event(1))
        scan(step, 0, Y)

    def forward(mu):
        chances = jnp.array([1.0, 0.0])
        for y in Y:
            chances = chances @ moves * norm.pdf(y, mu)
        return jnp.log(chances.sum()) - mu @ mu / 2

    assert mdq.ksd({"mu": MU}, mdq.from_numpyro(model)) == pytest.approx(mdq.ksd(MU, forward))


def coin():
    return numpyro.sample("coin", dist.Bernoulli(0.5))


def unplated():
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(coin())), jnp.ones(3)), obs=Y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: numpyro.sample("x", dist.Uniform(0, 1.0 + coin())), "support of 'x' depends"),
        (lambda: numpyro.sample("x", dist.Normal(coin().reshape(()))), "could not be enumerated"),
        (lambda: numpyro.sample("c", dist.Bernoulli(SHARES).to_event(1)), "plate in place of"),
        (unplated, "only inside plates"),
        (coin, "no latent sites"),
    ],
)
def test_what_cannot_be_summed_out_is_refused_with_a_way_out(model, message):
    with pytest.raises(ValueError, match=message):
        mdq.from_numpyro(model)


def test_without_funsor_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "funsor", None)
    with pytest.raises(ImportError, match="pip install funsor"):
        mdq.from_numpyro(mixture, (Y,))
