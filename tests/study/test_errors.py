import jax
import numpy as np

from mdq._study.controls import polynomial_fit, project
from mdq._study.errors import standard_error
from tests.reference import draws


def test_the_error_of_a_plain_mean_is_the_jackknifes():
    values, shares = draws(500, 2) * [1, 10], np.full(500, 1 / 500)

    def error(values):
        fit = polynomial_fit(values, project(values[:, :0], shares), np.array(1), 1)
        return standard_error(fit, shares, False, 0.0)

    expected = values.std(axis=0, ddof=1) / 500**0.5
    np.testing.assert_allclose(jax.jit(error)(values), expected, rtol=0.01)
