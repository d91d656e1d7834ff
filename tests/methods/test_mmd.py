import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import mdq
from mdq import kernels as K
from tests.reference import draws, slope, squared_mmd

PROFILES = [
    (K.Gaussian(1.5), lambda r: np.exp(-((r / 1.5) ** 2) / 2)),
    (K.Energy(), lambda r: -r),
    (K.Matern(2.0, 0.5), lambda r: np.exp(-r / 2)),
    (K.Radial(lambda t: jnp.exp(-jnp.sqrt(t)), 2.0), lambda r: np.exp(-r / 2)),
]


@pytest.mark.parametrize(("kernel", "profile"), PROFILES[:3])
@pytest.mark.parametrize("d", [2, 20])
def test_mmd_equals_the_dense_formula(kernel, profile, d, tolerance):
    x, y, w = draws(300, d) + 0.5, draws(530, d, seed=1), np.arange(530.0)
    value = mdq.mmd(x, mdq.Empirical(y, w), kernel=kernel, squared=True)
    assert value == pytest.approx(squared_mmd(profile, x, y, w=w / w.sum()), rel=tolerance)


def test_weights_are_used_as_given():
    (kernel, profile), x, y, v = PROFILES[0], draws(9, 2), draws(7, 2, seed=1), draws(9, seed=2)
    value = mdq.mmd(x, y, kernel=kernel, weights=v, squared=True)
    assert value == pytest.approx(squared_mmd(profile, x, y, v))
    with pytest.raises(ValueError, match="sum of weights must be 1"):
        mdq.mmd(x, y, kernel=K.Energy(), weights=v)


@pytest.mark.parametrize(("kernel", "profile"), PROFILES)
def test_gradient_is_right_with_equal_points(kernel, profile):
    both, direction = draws(40, 2), draws(40, 2, seed=1)
    both[1] = both[30] = both[0]
    gradient = jax.jit(jax.grad(lambda a: mdq.mmd(a[:15], a[15:], kernel=kernel, squared=True)))
    expected = slope(lambda a: squared_mmd(profile, a[:15], a[15:]), both, direction, 1e-7)
    assert np.sum(gradient(both) * direction) == pytest.approx(expected, rel=1e-5)


def test_sample_against_its_own_shuffle_is_zero(tolerance):
    x = draws(300, 8)
    f = jax.value_and_grad(lambda y: mdq.mmd(y, x, kernel=K.Gaussian(1e3)))
    value, gradient = jax.jit(f)(x[::-1])
    assert 0 <= value < 0.1 * tolerance**0.5
    assert np.isfinite(gradient).all()


def test_default_kernel_follows_the_target_alone():
    x, y = 5 * draws(20, 3), draws(30, 3, seed=1) * [1e-3, 1e3, 0] + 0.1
    lengths = np.sqrt(3) * np.array([*y.std(axis=0)[:2], 1])
    expected = squared_mmd(lambda r: np.exp(-(r**2) / 2), x / lengths, y / lengths)
    assert mdq.mmd(x, y, squared=True) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kernel", "method", "power"),
    [(K.L2Star(), "L2-star", 1), (K.CentredL2(), "CD", 2), (K.WrapAround(), "WD", 2)],
)
def test_cube_kernels_agree_with_scipy(kernel, method, power):
    x = np.random.default_rng(0).random((300, 4))
    value = mdq.mmd(x, mdq.Uniform(np.zeros(4), 1), kernel=kernel)
    assert value**power == pytest.approx(qmc.discrepancy(x, method=method), rel=1e-8)


def nodes(target, cuts, count):
    """A Gauss rule for a target, split at the cuts, as points and weights."""
    if isinstance(target, mdq.Mixture):
        rules = [nodes(part, cuts, count) for part in target.components]
        weights = [share * w for share, (_, w) in zip(target.weights, rules, strict=True)]
        return np.vstack([x for x, _ in rules]), np.concatenate(weights)
    if isinstance(target, mdq.Empirical):
        return target.points, target.weights
    if isinstance(target, mdq.Normal):
        cov = np.diag(target.cov) if target.cov.ndim == 1 else target.cov
        law, reach = stats.multivariate_normal(target.mean, cov), 7 * np.sqrt(cov.diagonal())
        low, high, density = target.mean - reach, target.mean + reach, law.pdf
    else:
        low, high = target.low, target.high
        density = lambda x: 1 / np.prod(high - low)  # noqa: E731
    unit, unit_weights = np.polynomial.legendre.leggauss(count)
    axes = []
    for a, b in zip(low, high, strict=True):
        edges = np.unique(np.clip([a, b, *cuts], a, b))
        half = np.diff(edges)[:, None] / 2
        axes.append(((edges[:-1, None] + half * (unit + 1)).ravel(), (half * unit_weights).ravel()))
    x, w = (
        np.stack(np.meshgrid(*part), -1).reshape(-1, len(low)) for part in zip(*axes, strict=True)
    )
    return x, w.prod(axis=1) * density(x)


LINE = mdq.Mixture([mdq.Uniform(-0.2, 1.1), mdq.Uniform(0.6, 2.0)], [2, 1])
BOTH = mdq.Mixture([mdq.Normal(0.3, 0.2), mdq.Normal(1, 0.1), LINE, mdq.Empirical([[0.1], [0.9]])])
BOXES = mdq.Mixture([mdq.Uniform(0, 1), mdq.Uniform(0.3, 0.8)])
NORMALS = [mdq.Normal([0, 1], [[0.5, 0.2], [0.2, 0.3]]), mdq.Normal([1, 0], [0.2, 0.4])]


@pytest.mark.parametrize(
    ("kernel", "target"),
    [
        (K.Gaussian([0.7, 1.3]), mdq.Mixture(NORMALS, [1, 2])),
        (K.Whitened(K.Gaussian(1.0), 1.0, [[1.0, 0.0], [0.5, 2.0]]), mdq.Mixture(NORMALS)),
        (K.Gaussian([0.7, 1.3]), mdq.Mixture([NORMALS[1], mdq.Uniform([0, -1], [1, 2])])),
        (K.Gaussian(0.4) + 0.5 * K.Polynomial(5, 0.7), BOTH),
        (K.Energy(), mdq.Mixture(BOTH.components[:2])),
        (K.Energy(), LINE),
        *[(K.Matern(0.6, nu), LINE) for nu in (0.5, 1.5, 2.5, 3.5)],
        *[(K.Wendland(0.7, s), LINE) for s in (1, 2, 3)],
        *[(k(), BOXES) for k in (K.Anchored, K.L2Star, K.CentredL2, K.WrapAround, K.Periodic)],
    ],
)
def test_closed_forms_equal_quadrature(kernel, target):
    d = len(target.moments()[0])
    x = np.random.default_rng(0).random((3, d))
    y, w = nodes(target, np.linspace(-3, 4, 141) if d == 1 else [], 12 if d == 1 else 36)
    gram = jax.jit(jax.vmap(jax.vmap(kernel.__call__, (None, 0)), (0, None)))
    mean, total = gram(x, y) @ w, w @ gram(y, y) @ w
    expected = float(gram(x, x).mean() - 2 * mean.mean() + total)
    assert mdq.mmd(x, target, kernel=kernel, squared=True) == pytest.approx(
        expected, rel=2e-3, abs=1e-4
    )
    at = mdq.witness(x, target, kernel=kernel)(x)
    np.testing.assert_allclose(gram(x, x).mean(axis=1) - at, mean, rtol=1e-5, atol=5e-5)


@pytest.mark.parametrize(
    ("smoothness", "mean", "total"),
    [
        (1, [-1, 1, 1 / 2], 2 / 3),
        (2, [1, -2, 0, 1, 2 / 5], 3 / 5),
        (3, [-2, 8, -35 / 3, 7, 0, -7 / 3, 0, 1, 1 / 3], 19 / 36),
    ],
)
def test_wendland_on_the_unit_interval_equals_its_polynomials(smoothness, mean, total):
    def f(x):
        return mdq.mmd(x[None], mdq.Uniform(0, 1), kernel=K.Wendland(1.0, smoothness), squared=True)

    x = np.array([0.0, 0.3, 0.999])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(f)))(x)
    np.testing.assert_allclose(values, 1 - 2 * np.polyval(mean, x) + total, rtol=1e-11)
    np.testing.assert_allclose(slopes, -2 * np.polyval(np.polyder(mean), x), rtol=1e-9)


def test_closed_forms_are_differentiable_in_their_parameters():
    x = np.array([0.0, 0.4, 1.5])

    def f(p):
        smooth = mdq.Mixture(
            [mdq.Normal(p[0], p[1].reshape(1, 1)), mdq.Uniform(p[2], p[3])], p[4:6]
        )
        rough = mdq.mmd(x, mdq.Uniform(p[2], p[3]), kernel=K.Matern(p[6]))
        return mdq.mmd(x, smooth, kernel=K.Gaussian(p[6])) + rough

    p = np.array([0.2, 0.5, 0.0, 1.2, 1.0, 2.0, 0.7])
    expected = [slope(jax.jit(f), p, direction) for direction in np.eye(7)]
    np.testing.assert_allclose(jax.jit(jax.grad(f))(p), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "target"),
    [
        (K.IMQ(1.0), NORMALS[1]),
        (K.Matern(1.0), mdq.Uniform([0, 0], 1)),
        (K.Gaussian(1.0), mdq.Mixture([NORMALS[0], mdq.Uniform([0, 0], 1)])),
        (K.Whitened(K.Gaussian(1.0), 0.0, [[1, 0], [1, 1]]), mdq.Uniform([0, 0], 1)),
    ],
)
def test_pair_with_no_closed_form_names_the_way_out(kernel, target):
    with pytest.raises(ValueError, match=r"no closed form.*Empirical"):
        mdq.mmd(np.zeros((3, 2)), target, kernel=kernel)


def test_registered_pair_serves_mmd_and_quantise():
    class Exponential(eqx.Module):
        rate: float

    class Brownian(K.Kernel):
        def __call__(self, x, y):
            return jnp.sum(x + y - abs(x - y)) / 2

    mdq.register_embedding(
        Brownian,
        Exponential,
        mean=lambda k, p, x: -jnp.expm1(-p.rate * x) / p.rate,
        total=lambda k, p: 0.5 / p.rate,
    )
    # This is Cramér's distance, which the quantiles at (2i − 1)/2n minimise.
    result = mdq.quantise(Exponential(2.0), init=[0.1, 0.5, 0.6], kernel=2 * Brownian())
    np.testing.assert_allclose(result.points, stats.expon.ppf([1 / 6, 1 / 2, 5 / 6]) / 2, rtol=1e-4)


def test_mmd_bounds_the_error_and_the_witness_attains_it():
    target, kernel, rng = mdq.Normal([0, 0], 1.0), K.Gaussian(1.0), np.random.default_rng(0)
    y, v = nodes(target, [], 36)
    gram = lambda a, b: np.exp(-((a[:, None] - b[None]) ** 2).sum(-1) / 2)  # noqa: E731
    for _ in range(20):
        x, w, centres, c = (
            rng.normal(size=(6, 2)),
            rng.random(6) / 3,
            rng.normal(size=(4, 2)),
            rng.normal(size=4),
        )
        bound = mdq.mmd(x, target, kernel=kernel, weights=w)
        error = w @ gram(x, centres) @ c - v @ gram(y, centres) @ c
        assert abs(error) <= bound * np.sqrt(c @ gram(centres, centres) @ c)
        f = mdq.witness(x, target, kernel=kernel, weights=w)
        assert w @ f(x) - v @ f(y) == pytest.approx(float(bound) ** 2, rel=1e-6)


def test_long_products_stay_within_float32(float32):
    x, cube = np.random.default_rng(0).random((40, 110)), mdq.Uniform(np.zeros(110), 1)
    expected = qmc.discrepancy(x, method="L2-star")
    assert mdq.mmd(x, cube, kernel=K.L2Star()) / expected == pytest.approx(1, rel=1e-3)
    with pytest.raises(ValueError, match="float64"):  # Its square is below float32's least number.
        mdq.mmd(x, cube, kernel=K.L2Star(), squared=True)
    with pytest.warns(mdq.AccuracyWarning, match="range of float32"):
        mdq.witness(x, cube, kernel=K.L2Star())


def test_kink_at_equal_points_survives_fusion_with_the_callers_arithmetic():
    x = draws(12, 3)

    def f(x):
        return mdq.mmd(x * jnp.exp(x[0, 0]), draws(5, 3, seed=1), kernel=K.Energy(), squared=True)

    optimised = jax.jit(jax.grad(f), compiler_options={"xla_backend_optimization_level": 3})
    np.testing.assert_allclose(optimised(x), jax.grad(f)(x), atol=1e-10)
