import jax
import jax.numpy as jnp
import numpy as np

from mdq._statistics.whitening import bulk_weights, normal_score_frame, sample_frame, target_frame

RNG = np.random.default_rng(0)
Z, ONES = RNG.normal(size=(2000, 3)), np.ones(2000)
FACTOR = np.array([[1e3, 0, 0], [1, 0.1, 0], [0, 1e-3, 1e-3]])
of_sample, of_target = jax.jit(sample_frame), jax.jit(target_frame)


def covariance(frame):
    """The frame's covariance, in the coordinates in which the truth is the identity."""
    relative = np.linalg.solve(FACTOR, frame.factor)
    return relative @ relative.T


def test_a_frame_has_the_weighted_moments_and_ignores_masked_rows():
    weights = np.exp(Z[:, 0] / 2) * (Z[:, 1] < 1)
    frame = of_sample(np.where(weights[:, None] > 0, Z @ FACTOR.T, np.nan), weights)
    np.testing.assert_allclose(frame.origin, np.average(Z @ FACTOR.T, 0, weights), rtol=1e-3)
    np.testing.assert_allclose(covariance(frame), np.cov(Z.T, aweights=weights), atol=0.02)


def test_outliers_do_not_stretch_the_frame():
    x = np.vstack([1e3 * Z[:2], Z[2:]]) @ FACTOR.T
    np.testing.assert_allclose(covariance(of_sample(x, ONES)), np.eye(3), atol=0.1)


def test_degenerate_rows_have_a_usable_frame():
    collinear = np.c_[Z[:, 0], 2 * Z[:, 0], 0.1 * ONES]
    sticky = np.where(np.arange(2000)[:, None] < 1900, Z[0], Z)
    for x, weights in [(collinear, ONES), (sticky, ONES), (Z, 1.0 * (np.arange(2000) < 2))]:
        for frame in of_sample(x, weights), of_target(x, -x, weights):
            assert 0.5 < abs(frame.whiten(x[weights > 0])).max() < 30


def test_scores_give_the_targets_shape_from_biased_rows():
    z = 1 + Z * [0.3, 1, 3]
    frame = of_target(z @ FACTOR.T, -z @ np.linalg.inv(FACTOR), ONES)
    np.testing.assert_allclose(covariance(frame), np.eye(3), atol=0.05)


def test_the_bulk_leaves_out_a_burn_in_that_is_denser_and_longer():
    z = np.vstack([12 + 0.1 * Z[:1200], Z[1200:]])
    kept = jax.jit(bulk_weights)(z, -z, ONES)
    assert not kept[:1200].any()
    assert kept[1200:].mean() > 0.99


def test_wide_rows_get_a_diagonal():
    scales = np.geomspace(1e-3, 1e3, 400)
    frame = of_sample(RNG.normal(size=(300, 400)) * scales, jnp.ones(300))
    np.testing.assert_allclose(frame.factor, scales, rtol=0.2)


def test_the_frame_of_normal_scores_shrinks_toward_the_diagonal_above_a_floor():
    z, floor = Z @ np.tril(np.ones((3, 3))), np.array([0.0, 0.5, 1.0])
    factor, cov = (
        jax.jit(normal_score_frame)(z, ONES / 2000, 0.25, floor).factor,
        np.cov(z.T, ddof=0),
    )
    expected = 0.75 * cov + np.diag(0.25 * cov.diagonal() + floor)
    np.testing.assert_allclose(factor, np.linalg.cholesky(expected), atol=1e-12)
