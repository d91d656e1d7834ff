import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import mdq
from mdq import kernels as K
from mdq.core import _weights
from tests.reference import draws, imq_stein

quiet = pytest.mark.filterwarnings("ignore::mdq.AccuracyWarning")
X = 0.5 + 1.3 * draws(120, 3)
MATRIX = imq_stein(X, -X)


@pytest.fixture(params=["dense", "matrix-free"])
def either_solver(request, set_constant):
    if request.param == "matrix-free":
        set_constant("DENSE_LIMIT", 10)
        set_constant("RANK", 90)


def test_weights_that_sum_to_one_equal_the_dense_solve(either_solver):
    expected = np.linalg.solve(MATRIX, np.ones(120))
    result = mdq.reweight(X, scores=-X, kernel=K.IMQ(1.0))
    np.testing.assert_allclose(result.weights, expected / expected.sum(), atol=1e-6)


def test_simplex_weights_meet_the_optimality_conditions(either_solver):
    w = np.asarray(mdq.reweight(X, scores=-X, kernel=K.IMQ(1.0), constraint="simplex").weights)
    slopes = MATRIX @ w / (w @ MATRIX @ w)
    assert w.min() == 0 and w.sum() == pytest.approx(1)
    assert slopes.min() > 0.99 and slopes[w > 0].max() < 1.01


def test_free_weights_solve_the_quadrature_equations(either_solver):
    gram, mean = np.exp(-cdist(X, X, "sqeuclidean")), 3**-1.5 * np.exp(-np.sum(X**2, axis=1) / 3)
    result = mdq.reweight(
        X, mdq.Normal(np.zeros(3), 1), kernel=K.Gaussian(0.5**0.5), constraint=None
    )
    np.testing.assert_allclose(gram @ result.weights, mean, atol=1e-6)


@pytest.mark.parametrize("constraint", ["sum", None])
def test_sparse_solve_equals_the_dense_one(constraint, monkeypatch, set_constant):
    x = np.random.default_rng(0).random((200, 2))
    options = {
        "target": draws(50, 2) / 6 + 0.5,
        "kernel": K.Wendland(0.2, 2),
        "constraint": constraint,
    }
    dense = mdq.reweight(x, **options)
    set_constant("DENSE_LIMIT", 10)
    monkeypatch.delattr(_weights, "_iterative")
    np.testing.assert_allclose(mdq.reweight(x, **options).weights, dense.weights, atol=1e-9)


@quiet
@pytest.mark.parametrize("smoothness", [1, 2, 3])
def test_optimal_weights_converge_at_the_sobolev_rate(smoothness):
    sizes, kernel, target = [10, 100], K.Wendland(1.0, smoothness), mdq.Uniform(0, 1)
    rng = np.random.default_rng(0)
    errors = [
        [mdq.reweight(rng.random(n), target, kernel=kernel, constraint=None).history for n in sizes]
        for _ in range(30)
    ]
    equal, optimal = np.diff(np.log10(errors).mean(axis=0), axis=0)[0]
    assert equal == pytest.approx(-0.5, abs=0.15)
    assert optimal == pytest.approx(-smoothness, rel=0.2)


@quiet
@pytest.mark.parametrize("d", [1, 2, 4])
def test_stein_weights_remove_bias(d, tolerance):
    x = 0.5 + 1.5 * draws(1000, d)
    estimate = mdq.reweight(x, scores=-x).expect(lambda x: x)
    assert np.linalg.norm(estimate) < np.linalg.norm(x.mean(axis=0)) / 20


@quiet
@pytest.mark.parametrize("constraint", ["sum", "simplex", None])
def test_equal_and_nearly_equal_nodes_are_harmless(constraint, tolerance):
    x = np.vstack([X[:30], X[:10], X[10:20] + 1e-9])
    result = mdq.reweight(
        x, mdq.Normal(np.zeros(3), 1), kernel=K.Gaussian(3.0), constraint=constraint
    )
    np.testing.assert_array_equal(result.weights[:10], result.weights[30:40])
    assert result.discrepancy < 0.2 * result.history[0] and abs(result.weights).max() < 100
    assert constraint != "simplex" or result.weights.min() >= 0


def test_a_matrix_that_is_singular_to_rounding_gives_usable_weights(tolerance):
    result = mdq.reweight(np.linspace(-4, 4, 200), mdq.Normal(0, 1), kernel=K.Gaussian(2.0))
    assert result.expect(np.cos) == pytest.approx(np.exp(-0.5), abs=2e-3) and result.check.ok


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": -X, "constraint": None}, "every Stein weight zero"),
        ({"target": X, "kernel": K.Energy(), "constraint": None}, "Energy"),
        ({"scores": -X, "constraint": "positive"}, "constraint must be"),
        ({}, "both missing"),
    ],
)
def test_impossible_request_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mdq.reweight(X, **options)


@pytest.mark.parametrize("shift", [0, 1e7])
def test_float32_products_stand_only_if_float64_agrees(shift, set_constant):
    set_constant("DENSE_LIMIT", 10)
    set_constant("RANK", 60)
    set_constant("COSTLY_POINTS", 10)
    result = mdq.reweight(X + shift, scores=-X, kernel=K.IMQ(1.0))
    least = np.linalg.solve(MATRIX, np.ones(120)).sum() ** -0.5
    assert result.discrepancy == pytest.approx(least, rel=0.01) and result.converged


@pytest.mark.parametrize("constraint", ["sum", "simplex"])
def test_jit_and_vmap_give_the_same_weights_and_nan_for_bad_rows(constraint, either_solver):
    def weights(x):
        return mdq.reweight(x, scores=-x, kernel=K.IMQ(1.0), constraint=constraint).weights

    copied = np.vstack([X[:110], X[:10]])
    traced = jax.jit(jax.vmap(weights))(np.stack([copied, X * np.nan]))
    np.testing.assert_allclose(traced[0], weights(copied), atol=1e-5)
    assert np.isnan(traced[1]).all()


def assert_differences_agree(f):
    def at(t):
        result = f(t)
        return result.weights @ jnp.cos(result.points[:, 0]) + result.discrepancy

    expected = (at(0.3 + 1e-6) - at(0.3 - 1e-6)) / 2e-6
    assert jax.grad(at)(0.3) == pytest.approx(float(expected), rel=1e-4)
    return at, float(expected)


@pytest.mark.parametrize("constraint", ["sum", "simplex"])
def test_the_derivative_in_scores_and_kernel_equals_differences(constraint):
    assert_differences_agree(
        lambda t: mdq.reweight(X, scores=t - X, kernel=K.IMQ(1 + t), constraint=constraint)
    )


@pytest.mark.slow
def test_the_default_kernel_of_a_density_is_differentiated_too():
    assert_differences_agree(
        lambda t: mdq.reweight(X + t * X**2 / 9, lambda x: -jnp.sum(jnp.hypot(1, x - t)))
    )


@pytest.mark.slow
def test_that_of_a_normal_is_differentiated_in_both_modes():
    at, expected = assert_differences_agree(
        lambda t: mdq.reweight(X[:40], mdq.Normal(t + np.zeros(3), 1 + t), constraint=None)
    )
    assert jax.jit(jax.jacfwd(at))(0.3) == pytest.approx(expected, rel=1e-4)


def test_an_inexact_solve_has_no_derivative(set_constant):
    set_constant("DENSE_LIMIT", 10)
    set_constant("RANK", 90)
    with pytest.raises(TypeError, match="up to 10 points"):
        jax.grad(lambda t: mdq.reweight(X, scores=t - X, kernel=K.IMQ(1.0)).weights[0])(0.0)


def test_scores_of_the_wrong_sign_are_named():
    with pytest.warns(mdq.AccuracyWarning, match="wrong sign"):
        mdq.reweight(X, scores=X, kernel=K.IMQ(1.0))
