import jax
import numpy as np
from scipy.spatial.distance import cdist

from mdq._study.surrogate import Covariance, Inputs, Kriging

X = np.random.default_rng(0).normal(size=(9, 2))
Y, USED = np.sin(X.sum(axis=1)), np.arange(9) != 4


def gram(a, b):
    singles = np.exp(-((a[:, None] - b[None]) ** 2) / 2).sum(axis=2)
    r = np.sqrt(5) * cdist(a, b)
    return (
        ((1 + r + r**2 / 3) * np.exp(-r) + np.exp(-(cdist(a, b) ** 2) / 2)) / 2
        + singles
        + 0.1 * a @ b.T
    )


def ordinary_kriging(rows, at):
    """The prediction and its variance, from the textbook's system with a Lagrange multiplier."""
    x, ones = X[rows], np.ones((len(rows), 1))
    system = np.block([[gram(x, x) + 0.01 * np.eye(len(x)), ones], [ones.T, 0]])
    weights = np.linalg.solve(system, side := np.append(gram(x, X[[at]]), 1))
    return weights[:-1] @ Y[rows], gram(X[[at]], X[[at]]).item() - weights @ side


def test_predictions_variances_and_held_out_residuals_are_ordinary_kriging():
    @jax.jit
    def fit(x):
        kernel = Covariance(
            np.zeros(2), np.zeros(2), np.log(0.01), np.log(0.1), 0.0, np.zeros(2), 0.0
        )
        kriging, cross = Kriging.of(kernel, x, USED), kernel(x, x)
        held_out = Y - kriging.leave_out(Y)[0]
        variances = kriging.variance(cross, kernel.diagonal(x))
        return kriging.predict(cross, Y[:, None])[4, 0], variances[4], held_out[0]

    rows = np.flatnonzero(USED)
    expected = *ordinary_kriging(rows, 4), ordinary_kriging(rows[1:], 0)[0]
    np.testing.assert_allclose(fit(Inputs(X, X)), expected, rtol=1e-6)
