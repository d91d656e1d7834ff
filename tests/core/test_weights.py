import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from mdq import core
from mdq import kernels as K
from tests.reference import draws, imq_stein, slope

X = 0.5 + draws(30, 2)


def weights(x, length=1.0, **options):
    return core.optimal_weights(core.stein(K.IMQ(length)), (x, -x), **options)


@pytest.mark.parametrize("constraint", ["sum", "simplex"])
def test_weights_are_numpys_and_scipys_and_have_their_slopes(constraint):
    def expected(length):
        root = np.linalg.cholesky(imq_stein(X, -X, length))
        right = np.linalg.solve(root, np.ones(30))
        u = (
            np.linalg.solve(root.T, right)
            if constraint == "sum"
            else optimize.nnls(root.T, right)[0]
        )
        return u / u.sum()

    def mean(length):
        found = weights(X, length, constraint=constraint)
        return found @ X[:, 0] ** 2, found

    gradient, found = jax.jit(jax.grad(mean, has_aux=True))(1.0)
    assert (expected(1.0) <= 0).any()
    np.testing.assert_allclose(found, expected(1.0), rtol=1e-5, atol=1e-7)
    assert gradient == pytest.approx(slope(lambda t: expected(t) @ X[:, 0] ** 2, 1.0, 1), rel=1e-4)


def test_a_masked_row_counts_for_nothing_and_a_bad_one_gives_nan():
    x = np.vstack([X, [np.nan, 0]])
    masks = np.stack([np.arange(31) < 30, np.ones(31, bool)])
    masked, broken = jax.jit(jax.vmap(lambda mask: weights(x, mask=mask)))(masks)
    u = np.linalg.solve(imq_stein(X, -X), np.ones(30))
    np.testing.assert_allclose(masked, [*u / u.sum(), 0], atol=1e-7)
    assert np.isnan(broken).all()


def test_an_iterative_solve_refuses_a_derivative():
    with pytest.raises(TypeError, match="up to 5,000 points"):
        jax.eval_shape(jax.grad(lambda x: weights(x)[0]), jnp.zeros((5001, 2)))
