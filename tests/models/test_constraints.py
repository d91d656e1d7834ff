"""Each of NumPyro's constraints, as a model's only site."""

import jax
import numpy as np
import pytest

import mdq

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions


def transformed(transform, size):
    base = dist.Normal(np.linspace(0.1, 0.5, size), 0.4).to_event(1)
    return dist.TransformedDistribution(base, transform)


def on(constraint, size):
    return lambda: transformed(dist.transforms.biject_to(constraint), size)


C = dist.constraints
LAWS = {
    "simplex": lambda: dist.Dirichlet(np.array([21.0, 6, 2])),
    "corr_cholesky": lambda: dist.LKJCholesky(3, 2.0),
    "corr_matrix": lambda: dist.LKJ(3, 2.0),
    "positive_definite": lambda: dist.Wishart(8.0, np.eye(2)),
    "lower_cholesky": on(C.lower_cholesky, 3),
    "scaled_unit_lower_cholesky": on(C.scaled_unit_lower_cholesky, 3),
    "softplus_lower_cholesky": on(C.softplus_lower_cholesky, 3),
    "zero_sum": lambda: dist.ZeroSumNormal(1.0, (3,)),
    "ordered_vector": on(C.ordered_vector, 3),
    "positive_ordered_vector": on(C.positive_ordered_vector, 3),
    "l1_ball": on(C.l1_ball, 3),
    "real": lambda: dist.Normal(1.0, 2.0),
    "real_vector": lambda: dist.MultivariateNormal(np.ones(2), np.eye(2)),
    "real_matrix": lambda: dist.MatrixNormal(np.ones((2, 2)), np.eye(2), np.eye(2)),
    "positive": lambda: dist.Gamma(3.0, 1.0),
    "softplus_positive": on(C.softplus_positive, 2),
    "greater_than": lambda: dist.Pareto(2.0, 9.0),
    "less_than": lambda: dist.TruncatedNormal(0.0, 1.0, high=0.5),
    "interval": lambda: dist.Uniform(-1.0, 3.0),
    "unit_interval": lambda: dist.Beta(2.0, 5.0),
    "circular": lambda: dist.VonMises(0.5, 9.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_points_have_the_means_of_the_laws_own_draws(law):
    result = mdq.quantise(mdq.from_numpyro(lambda: numpyro.sample("x", law())), 100)
    draws = np.asarray(law().sample(jax.random.key(0), (20_000,)))
    errors = abs(np.mean(result.points["x"], axis=0) - draws.mean(axis=0))
    assert result.check.ok and (errors <= 0.05 * draws.std(axis=0) + 1e-9).all()
