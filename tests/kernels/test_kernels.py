import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import mdq
from mdq import kernels as K
from tests.reference import draws, standard

X, Y = np.array([0.3, 0.9]), np.array([0.7, 0.2])
LENGTHS = np.array([1.5, 2.5])
R = np.linalg.norm((X - Y) / LENGTHS)
GAP = abs(X - Y)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (K.Gaussian(LENGTHS), np.exp(-(R**2) / 2)),
        (K.IMQ(LENGTHS), (1 + R**2) ** -0.5),
        (K.IMQ(LENGTHS, beta=2), (1 + R**2) ** -2),
        (K.Energy(), -np.linalg.norm(X - Y)),
        (K.Polynomial(3, 0.5), (0.5 + X @ Y) ** 3),
        (K.Wendland(LENGTHS, 1), (1 - R) ** 2),
        (K.Wendland(LENGTHS, 2), (1 - R) ** 4 * (4 * R + 1)),
        (K.Wendland(LENGTHS, 3), (1 - R) ** 6 * (35 * R**2 + 18 * R + 3) / 3),
        (K.Wendland(0.1, 2), 0.0),
        (K.Anchored(), np.prod(1 + np.minimum(1 - X, 1 - Y))),
        (K.L2Star(), np.prod(np.minimum(1 - X, 1 - Y))),
        (K.Periodic(), np.prod(1 / 3 + GAP**2 - GAP + 1 / 6)),
        (
            np.float64(2) * K.Gaussian(LENGTHS) + K.Polynomial(1),
            2 * np.exp(-(R**2) / 2) + 1 + X @ Y,
        ),
        (K.Gaussian(LENGTHS) * (lambda x, y: jnp.sum(x * y)), np.exp(-(R**2) / 2) * (X @ Y)),
        (K.Whitened(K.Gaussian(1.0), 7.0, np.diag(LENGTHS)), np.exp(-(R**2) / 2)),
    ],
)
def test_kernel_equals_its_formula(kernel, expected):
    assert kernel(X, Y) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5])
def test_matern_equals_the_bessel_form(nu):
    u = np.sqrt(2 * nu) * R
    expected = 2 ** (1 - nu) / special.gamma(nu) * u**nu * special.kv(nu, u)
    assert K.Matern(LENGTHS, nu)(X, Y) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("smoothness", [1, 2, 3])
def test_wendland_is_positive_definite_in_five_dimensions(smoothness):
    x, kernel = 0.3 * draws(200, 5), K.Wendland(1.0, smoothness)
    gram = jax.jit(jax.vmap(lambda a: jax.vmap(lambda b: kernel(a, b))(x)))(x)
    assert np.linalg.eigvalsh(gram)[0] > 0


def test_stein_kernel_of_matern_is_three_at_equal_points(tolerance):
    assert K.Stein(K.Matern(1.0), standard)(0.0, 0.0) == pytest.approx(3, rel=tolerance)
    value = mdq.ksd([0.0, 0.0], standard, kernel=K.Matern(1.0), squared=True)
    assert value == pytest.approx(3, rel=tolerance)


@pytest.mark.parametrize(
    "base", [K.IMQ(0.7), K.Matern(1.0), K.Wendland(2.0, 2), K.Whitened(K.Gaussian(1.0), 1.0, 3.0)]
)
def test_stein_kernel_integrates_to_zero_under_its_target(base):
    k0 = K.Stein(base, lambda x: -x - jnp.exp(-x))
    at = jax.jit(lambda y: k0(0.4, y))
    value, _ = integrate.quad(
        lambda y: at(y) * stats.gumbel_r.pdf(y), -5, 40, points=[-1.6, 0.4, 2.4]
    )
    assert abs(value) < 1e-8 < abs(at(0.4))


def test_close_points_far_from_zero_keep_their_distance(float32):
    assert K.Gaussian(1.0)(jnp.array(4096.0), jnp.array(4096.5)) == pytest.approx(np.exp(-1 / 8))
    assert K.Gaussian(1.0)(1e9, 1e9 + 0.5) == pytest.approx(np.exp(-1 / 8))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: K.IMQ(0.0), "lengthscale must be positive"),
        (lambda: K.Gaussian([1.0, np.nan]), "lengthscale .* row 1"),
        (lambda: K.IMQ(1.0, beta=-1), "beta"),
        (lambda: K.Matern(1.0, nu=2), "nu must be"),
        (lambda: K.Wendland(1.0, 4), "smoothness"),
        (lambda: K.Polynomial(0), "degree"),
        (lambda: K.Polynomial(2, -1.0), "offset"),
        (lambda: -1.0 * K.IMQ(1.0), "multiplier"),
        (lambda: K.Gaussian([1.0, 2.0, 3.0])(X, Y), "3 entries"),
        (lambda: K.Whitened(K.IMQ(1.0), X, np.ones((2, 2))), "singular"),
        (lambda: K.Whitened(K.IMQ(1.0), 0.0, 1.0) + K.IMQ(1.0), "outermost"),
        (lambda: K.Stein(K.Matern(1.0, 0.5), standard), "not differentiable"),
        (lambda: K.Stein(K.IMQ(1.0) + K.Wendland(1.0), standard), "not differentiable"),
        (lambda: K.Stein(K.Energy(), standard), "not differentiable"),
        (
            lambda: K.Stein(K.Radial(lambda t: jnp.exp(-jnp.sqrt(t)), 1), standard),
            "not differentiable",
        ),
    ],
)
def test_bad_kernel_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
