"""Unbiased measures, and inputs at which a measure could lose its digits."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, special
from scipy.spatial.distance import cdist

import mdq
from mdq import kernels as K
from tests.reference import draws, imq_stein, standard

X, Y = draws(12, 2), draws(7, 2, seed=1)


def off_diagonal(matrix):
    return matrix[~np.eye(len(matrix), dtype=bool)].mean()


def test_unbiased_measures_are_the_u_statistics():
    found = mdq.ksd(X, standard, squared=True, unbiased=True)
    assert found == pytest.approx(off_diagonal(imq_stein(X, -X)))
    xx, xy, yy = (np.exp(-cdist(a, b, "sqeuclidean") / 2) for a, b in ((X, X), (X, Y), (Y, Y)))
    found = mdq.mmd(X, Y, kernel=K.Gaussian(1.0), squared=True, unbiased=True)
    assert found == pytest.approx(off_diagonal(xx) - 2 * xy.mean() + off_diagonal(yy))


def test_weighted_samples_of_one_law_average_zero_over_all_outcomes():
    outcomes = np.array(list(np.ndindex(*[2] * 6)), float)  # Of six fair coins.

    def value(coins):
        target, options = mdq.Empirical(coins[3:], [1, 2, 5]), {"squared": True, "unbiased": True}
        return mdq.mmd(
            coins[:3], target, kernel=K.Gaussian(1.0), weights=[0.2, 0.3, 0.5], **options
        )

    values = jax.jit(jax.vmap(value))(outcomes)
    assert abs(values.mean()) < 1e-12 and values.min() < -0.01


@pytest.mark.parametrize(
    ("points", "target", "options", "message"),
    [
        (X, Y, {"squared": False}, "needs squared=True"),
        (X[:1], Y, {}, "points has only one row"),
        (X, Y[:1], {}, "target has only one row"),
        (X, Y, {"weights": np.ones(12)}, "must be 1 for unbiased"),
    ],
)
def test_unbiased_refuses_what_has_no_such_estimate(points, target, options, message):
    with pytest.raises(ValueError, match=message):
        mdq.mmd(points, target, **{"squared": True, "unbiased": True} | options)


@pytest.mark.parametrize(("d", "sd"), [(2, 3000), (10, 30)])
def test_the_gradient_keeps_its_digits_where_points_are_far_apart(d, sd):
    x = (sd * draws(40, d)).astype(np.float32)

    def gradient():
        return jax.jit(jax.grad(lambda x: mdq.ksd(x, scores=-x / sd**2)))(jnp.asarray(x, float))

    expected = np.asarray(gradient())
    with jax.enable_x64(False):
        assert np.linalg.norm(np.asarray(gradient()) - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "kernel", [K.Gaussian(0.5), K.Matern(0.5), K.Wendland(2.0, 2), K.Energy(), K.CentredL2()]
)
def test_narrow_boxes_are_nearly_their_midpoints(kernel, float32):
    boxes, x = [mdq.Uniform(low, low + 1e-4) for low in (0.1, 0.9)], [0.1, 0.3, 0.8]
    expected = float(mdq.mmd(x, [0.10005, 0.90005], kernel=kernel))
    assert mdq.mmd(x, mdq.Mixture(boxes), kernel=kernel) == pytest.approx(expected, rel=1e-3)


def test_a_product_over_many_coordinates_keeps_its_digits(float32):
    d = 20_000
    kernel, width = K.Gaussian(d**0.5), np.sqrt(2 * d)
    of_box = integrate.quad(lambda u: 2 * (1 - u) * np.exp(-((u / width) ** 2)), 0, 1)[0] ** d
    of_corner = (special.erf(1 / width) * width * np.pi**0.5 / 2) ** d

    @jax.jit
    def found(zeros):
        normal, box = (mdq.embed(kernel, p) for p in (mdq.Normal(zeros, 1), mdq.Uniform(zeros, 1)))
        return normal.total(), box.total(), box.mean(zeros)

    expected = (1 + 2 / d) ** (-d / 2), of_box, of_corner
    np.testing.assert_allclose(found(np.zeros(d)), expected, rtol=2e-5)


@pytest.mark.parametrize(
    "target",
    [mdq.Normal(np.full(2, 1e9), 1.0), lambda x: standard(x - 1e9)],
    ids=["Normal", "function"],
)
def test_float64_points_far_from_zero_keep_their_scores(target, float32):
    assert mdq.ksd(1e9 + X, target) ** 2 == pytest.approx(imq_stein(X, -X).mean(), rel=1e-4)


@pytest.mark.parametrize(
    "profile", [lambda r: (1 + r) * jnp.exp(-r), lambda r: jnp.exp(-r)], ids=["3/2", "1/2"]
)
def test_a_kernel_with_a_clamped_root_has_no_ksd(profile):
    def kernel(x, y):
        return profile(jnp.sqrt(jnp.maximum(jnp.sum((x - y) ** 2), 1e-30)))

    with pytest.raises(ValueError, match="wrong second derivative at equal points"):
        mdq.ksd(X, standard, kernel=kernel)


def test_a_subclass_of_a_built_in_kernel_keeps_its_own_formula():
    class Doubled(K.IMQ):
        def __call__(self, x, y):
            return 2 * super().__call__(x, y)

    found = mdq.ksd(X, standard, kernel=Doubled(1.0), squared=True)
    assert found == pytest.approx(2 * imq_stein(X, -X).mean())


def test_no_pair_holds_d_squared_numbers(float32):
    program = jax.jit(lambda x: mdq.ksd(x, scores=-x, kernel=K.IMQ(50.0) * K.Polynomial(1)))
    memory = (
        program.lower(jax.ShapeDtypeStruct((50, 10_000), "float32")).compile().memory_analysis()
    )
    assert memory.temp_size_in_bytes < 200 * 2**20


def test_a_kernel_that_is_called_on_two_batches_points_to_gram():
    with pytest.warns(mdq.AccuracyWarning, match="core.gram"):
        K.Gaussian(1.0)(X, X)


def test_points_that_stop_far_from_the_target_have_not_converged():
    with pytest.warns(mdq.AccuracyWarning, match="times the discrepancy of random draws"):
        result = mdq.quantise(mdq.Normal([0, 0], 1.0), init=500 + 50 * X, kernel=K.Gaussian(2.0))
    assert not result.converged


def test_a_history_grows_with_the_steps_that_are_taken():
    options = {"kernel": K.Gaussian(1.0), "optimiser": optax.sgd(1e-4), "steps": 1500}
    history = np.asarray(mdq.quantise(mdq.Normal([0, 0], 1.0), init=X, **options).history)
    assert len(history) == 1501 and (np.diff(history) < 0).all()
    endless = mdq.quantise(mdq.Normal([0, 0], 1.0), init=X, kernel=K.Gaussian(1.0), steps=2**31 - 9)
    assert endless.converged
