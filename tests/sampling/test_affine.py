import jax
import numpy as np
from scipy import stats

from mdq._sampling.affine import DENSE, fit_affine


def fitted(cov, x):
    """The map for rows x, with the scores of N(0, cov); and the covariance that it implies."""
    affine = fit_affine(x, -np.linalg.solve(cov, x.T).T, np.ones(len(x)), np.asarray(len(x)))
    factor = np.asarray(jax.jit(lambda a: a.push(np.eye(len(cov))) - a.mean)(affine), float)
    return affine, factor


def test_normal_is_whitened_by_draws_that_are_not_its_own(tolerance):
    rng = np.random.default_rng(0)
    root = stats.ortho_group.rvs(3, random_state=rng) * [0.03, 1, 30]
    x = (rng.uniform(-1, 1, (2048, 3)) * [1, 2, 4] + 1) @ root.T
    affine, factor = fitted(root @ root.T, x)
    white = factor @ np.linalg.inv(root).T
    np.testing.assert_allclose(white.T @ white, np.eye(3), atol=max(1e-6, 30 * tolerance))
    np.testing.assert_allclose(affine.log_volume, np.log(0.9), atol=max(1e-6, 30 * tolerance))


def test_many_coordinates_get_a_diagonal_and_their_few_strong_directions():
    rng, d = np.random.default_rng(0), DENSE + 20
    loads = rng.normal(size=(3, d))
    cov = np.eye(d) + loads.T @ loads
    affine, factor = fitted(cov, rng.multivariate_normal(np.zeros(d), cov, 1024))
    assert max(leaf.size for leaf in jax.tree.leaves(affine)) <= 16 * d
    inverse = np.linalg.inv(factor)
    variances = np.linalg.eigvalsh(inverse.T @ cov @ inverse)
    assert variances[-1] / variances[0] < 8 < np.linalg.cond(cov) / 20
