import jax
import numpy as np
import pytest

from mdq._statistics.polynomials import stein_polynomials
from tests.reference import draws


@pytest.mark.parametrize(("mixed", "columns"), [(True, [0, 1, 2, 3, 4]), (False, [0, 1, 2, 4])])
def test_controls_are_steins_operator_on_each_monomial(mixed, columns):
    z, scores = draws(5, 2), draws(5, 2, seed=1)
    (x, y), (s, t) = z.T, scores.T
    expected = [s, t, 2 + 2 * x * s, y * s + x * t, 2 + 2 * y * t]
    found = jax.jit(stein_polynomials, static_argnums=(2, 4))(z, scores, 2, np.ones(2, bool), mixed)
    np.testing.assert_allclose(found, np.transpose(expected)[:, columns])
