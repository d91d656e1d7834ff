import jax
import numpy as np

from mdq._study.controls import polynomial_fit, project
from tests.reference import draws


def test_the_estimate_is_the_intercept_and_residuals_are_those_of_leaving_each_row_out():
    controls, values = draws(12, 2), draws(12, 1, seed=1)
    design = np.column_stack([np.ones(12), controls])

    def fitted(rows):
        return np.linalg.lstsq(design[rows], values[rows])[0]

    fit = jax.jit(lambda f, h, w: polynomial_fit(f, project(h, w), np.array(1), 1))(
        values, controls, np.full(12, 1 / 12)
    )
    np.testing.assert_allclose(np.asarray(fit.weights) @ values, fitted(np.arange(12))[0])
    left_out = [values[i] - design[i] @ fitted(np.arange(12) != i) for i in range(12)]
    np.testing.assert_allclose(fit.residuals, left_out)
