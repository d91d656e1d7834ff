import jax
import numpy as np
import pytest

import mdq
from tests.reference import draws

X = draws(5003, 3) * [1, 1e-3, 1e3] + [0, 5, 0]
SHARES = np.exp(X[:, 0]) * (X[:, 0] < 1)


def assert_same_means(result, values, tolerance, weights=None):
    found = np.asarray(result.weights, float) @ values[np.asarray(result.indices)]
    errors = (found - np.average(values, 0, weights)) / abs(values).mean(axis=0)
    np.testing.assert_allclose(errors, 0, atol=tolerance / 30)


def test_the_default_keeps_means_and_variances(tolerance):
    result = mdq.recombine(X, weights=SHARES)
    assert len(result.weights) == 7 and result.weights.min() > 0
    assert SHARES[result.indices].min() > 0 and result.discrepancy < tolerance
    np.testing.assert_array_equal(result.points, X[result.indices])
    assert_same_means(result, np.c_[X, (X - X.mean(axis=0)) ** 2], tolerance, SHARES)


def test_dependent_and_constant_columns_need_no_rows(tolerance):
    a, b = np.sin(X[:, 0]), X[:, 2] > 2000
    values = np.c_[a, b, 1e4 + a - 3 * b, ~b, np.full(len(X), 0.1), 2 * a]
    result = mdq.recombine(X, values)
    assert len(result.weights) == 3
    assert_same_means(result, values, tolerance)


@pytest.mark.parametrize("rows", [1, 2, 9])
def test_few_rows_are_enough(rows):
    result = mdq.recombine(np.arange(rows), values=np.arange(rows) + 1.0)
    assert len(result.weights) <= min(rows, 2)
    assert result.expect(lambda x: x) == pytest.approx((rows - 1) / 2)


def test_under_jit_and_vmap_spare_rows_have_no_weight_and_bad_values_give_nan():
    batch = np.stack([X, X * [1, 0, 1], X * np.nan])
    result = jax.jit(jax.vmap(mdq.recombine))(batch)
    assert (result.weights > 0).sum(axis=1).tolist() == [7, 5, 0]
    squares = np.einsum("bi,bij->bj", result.weights, result.points**2)
    np.testing.assert_allclose(squares, np.mean(batch**2, axis=1))
    assert (result.indices[2] == -1).all()


def test_bad_values_and_derivatives_are_refused():
    with pytest.raises(ValueError, match="values must be finite, but row 7"):
        mdq.recombine(X, np.where(np.arange(len(X)) == 7, np.nan, 1))
    with pytest.raises(ValueError, match="5003 points"):
        mdq.recombine(X, X[1:])
    with pytest.raises(ValueError, match="limit is 1,000"):
        mdq.recombine(np.ones((3, 501)))
    with pytest.raises(TypeError, match="recombine picks rows"):
        jax.grad(lambda x: mdq.recombine(x).weights[0])(X)


def test_a_column_in_tiny_units_keeps_its_variance():
    x = np.random.default_rng(0).normal(size=(5000, 3)) * [1, 1e-12, 1e6]
    few = mdq.recombine(x)
    np.testing.assert_allclose(few.weights @ x[few.indices] ** 2, (x**2).mean(axis=0), rtol=1e-6)
