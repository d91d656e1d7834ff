import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import mdq
from mdq import kernels as K
from tests.reference import compilations, draws, imq_stein, slope, standard


def skewed(x):
    return jnp.sum(x - jnp.exp(x / 2))


def skewed_scores(x):
    return 1 - np.exp(x / 2) / 2


# One tile, an odd and an even number of tiles; direct differences, and matrix products.
@pytest.mark.parametrize(("n", "d"), [(1, 3), (300, 1), (601, 2), (70, 9), (1000, 20)])
def test_ksd_equals_the_dense_formula(n, d, tolerance):
    x, w = draws(n, d), 1 + draws(n, seed=1)
    expected = w @ imq_stein(x, skewed_scores(x)) @ w
    assert mdq.ksd(x, skewed, weights=w, squared=True) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("d", [3, 8])
def test_lengthscales_may_differ_by_twelve_decades(d, tolerance):
    lengths = np.geomspace(1e-6, 1e6, d)
    x, s = draws(300, d) * lengths, draws(300, d, seed=1) / lengths
    value = mdq.ksd(x, scores=s, kernel=K.IMQ(lengths), squared=True)
    assert value == pytest.approx(imq_stein(x, s, lengths).mean(), rel=tolerance)


def test_whitening_changes_variables_and_scores():
    x, s, factor = draws(50, 3), draws(50, 3, seed=1), draws(3, 3, seed=2)
    expected = imq_stein(np.linalg.solve(factor, (x - 1).T).T, s @ factor).mean()
    value = mdq.ksd(x, scores=s, kernel=K.Whitened(K.IMQ(1.0), 1.0, factor), squared=True)
    assert value == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("kernel", "d"),
    [
        (K.Gaussian(0.8) + 3 * K.IMQ(2.0, 0.7) + 0.1 * K.Polynomial(1, 0.5), 7),
        (K.Matern(np.array([1.0, 2.0]), 1.5) + K.Wendland(3.0, 2), 2),
        (K.Matern(2.0, 2.5) + K.Radial(lambda t: 1 / (1 + t), 1.5), 18),
    ],
)
def test_fused_path_equals_autodiff_with_equal_points(kernel, d):
    x = draws(270, d)
    x[5] = x[200]

    def through(kernel):
        return jax.jit(jax.value_and_grad(lambda x: mdq.ksd(x, skewed, kernel=kernel)))(x)

    for fused, general in zip(through(kernel), through(lambda x, y: kernel(x, y)), strict=True):
        np.testing.assert_allclose(fused, general, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("d", [2, 7])
def test_gradient_equals_finite_differences_in_every_input(d):
    def f(flat):
        x, w, (a, b, beta, shift) = flat[: 300 * d].reshape(300, d), flat[-304:-4], flat[-4:]
        kernel = K.Whitened(K.IMQ(a, beta) + b * K.Gaussian(b * jnp.arange(1.0, d + 1)), 0.0, a)
        return mdq.ksd(x, lambda x: skewed(x - shift), kernel=kernel, weights=w)

    flat = np.concatenate([draws(300 * d + 300), [1.3, 0.8, 0.6, 0.2]])
    gradient, f = jax.jit(jax.grad(f))(flat), jax.jit(f)
    for direction in [draws(len(flat), seed=1), *np.eye(len(flat))[-5:]]:
        assert gradient @ direction == pytest.approx(slope(f, flat, direction), rel=1e-6)


@pytest.mark.parametrize(("n", "d"), [(4, 2), (260, 6)])
def test_forward_mode_and_second_derivatives_work(n, d):
    x, v = draws(n, d), draws(n, d, seed=1)

    def along(t):
        return mdq.ksd(x + t * v, skewed, squared=True)

    def dense(t):
        return imq_stein(x + t * v, skewed_scores(x + t * v)).mean()

    assert jax.jit(jax.jacfwd(along))(0.0) == pytest.approx(slope(dense, 0.0, 1), rel=1e-6)
    curvature = (dense(1e-4) - 2 * dense(0.0) + dense(-1e-4)) / 1e-8
    assert jax.jit(jax.hessian(along))(0.0) == pytest.approx(curvature, rel=1e-5)


def test_vmap_over_points_and_kernels():
    x, lengths = draws(3, 300, 6), np.array([0.5, 1.0, 2.0])
    values = jax.vmap(lambda x, a: mdq.ksd(x, standard, kernel=K.IMQ(a), squared=True))(x, lengths)
    expected = [imq_stein(a, -a, length).mean() for a, length in zip(x, lengths, strict=True)]
    np.testing.assert_allclose(values, expected, rtol=1e-9)


def test_targets_and_kernels_pass_through_jit_as_pytrees():
    x = draws(20, 2)
    f = jax.jit(lambda target, kernel: mdq.ksd(x, target, kernel=kernel, squared=True))
    for target in (mdq.Density(standard, np.zeros(2)), mdq.Normal([0, 0], np.eye(2))):
        assert f(target, K.IMQ(2.0)) == pytest.approx(imq_stein(x, -x, 2.0).mean())


def test_mixture_of_normals_has_its_own_score():
    x, cov = draws(30, 2), np.array([[2.0, 0.6], [0.6, 1.0]])
    target = mdq.Mixture([mdq.Normal([1, 0], cov), mdq.Normal([-1, 1], 0.5)], [1, 3])
    logpdf = jax.scipy.stats.multivariate_normal.logpdf

    def log_p(x):
        other = logpdf(x, jnp.array([-1.0, 1.0]), 0.5 * jnp.eye(2)) + np.log(3)
        return jnp.logaddexp(logpdf(x, jnp.array([1.0, 0.0]), cov), other)

    scores = np.asarray(jax.vmap(jax.grad(log_p))(x))
    assert mdq.ksd(x, target, squared=True) == pytest.approx(imq_stein(x, scores).mean())


@pytest.mark.parametrize("d", [1, 10])
def test_far_clusters_keep_their_digits_in_float32(d, float32):
    x = np.round(4 * draws(300, d)) / 8 + np.where(np.arange(300) % 2, 4096, -4096)[:, None]
    s = draws(300, d, seed=1)
    value = jax.jit(lambda x: mdq.ksd(x, scores=s, squared=True))(x)
    assert value == pytest.approx(imq_stein(x, s).mean(), rel=1e-4)


def test_float64_data_is_centred_before_the_cast(float32):
    x = draws(50, 2)
    value = mdq.ksd(x + 1e9, scores=-x, squared=True)
    assert value == pytest.approx(imq_stein(x, -x).mean(), rel=1e-4)


def test_new_data_and_hyperparameters_do_not_compile_again():
    def log_p(centre, x):
        return standard(x - centre)

    with compilations() as first:
        mdq.ksd(draws(41, 3), Partial(log_p, 1.0), kernel=K.IMQ(1.0) + 2 * K.Gaussian(1))
    with compilations() as second:
        mdq.ksd(draws(41, 3, seed=1), Partial(log_p, 2.0), kernel=K.IMQ(3) + 0.1 * K.Gaussian(2.0))
    assert first and not second


def test_running_ksd_is_the_ksd_of_each_prefix():
    x = draws(600, 2)
    sums = imq_stein(x, -x).cumsum(0).cumsum(1).diagonal()
    np.testing.assert_allclose(mdq.running_ksd(x, standard), np.sqrt(sums) / np.arange(1, 601))


def test_bad_values_under_jit_give_nan():
    def f(x, length, w):
        return mdq.ksd(x, lambda x: jnp.log(x).sum(), kernel=K.IMQ(length), weights=w)

    f, x, w = jax.jit(f), np.array([1.0, 2.0]), np.ones(2)
    assert np.isfinite(f(x, 1.0, w))
    for bad in [
        (x * [1, np.inf], 1.0, w),
        (-x, 1.0, w),
        (x, 0.0, w),
        (x, -1.0, w),
        (x, 1.0, 0 * w),
    ]:
        assert np.isnan(f(*bad))


@pytest.mark.parametrize(("d", "apart"), [(2, 0), (7, 0), (7, 1e6)])
def test_gaussians_shorter_formula_equals_the_dense_one(d, apart):
    x, s = draws(12, d) + apart * (np.arange(12) % 2)[:, None], draws(12, d, seed=1)
    gap = (x[:, None] - x[None]) / 1.5**2
    inner = s @ s.T + ((s[:, None] - s[None]) * gap).sum(-1) + d / 1.5**2 - (gap**2).sum(-1)
    expected = np.mean(np.exp(-(1.5**2) * (gap**2).sum(-1) / 2) * inner)
    assert mdq.ksd(x, scores=s, kernel=K.Gaussian(1.5), squared=True) == pytest.approx(expected)
