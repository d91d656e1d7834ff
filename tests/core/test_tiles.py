import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from mdq.core._tiles import Side, Tiling, pair_sum, times_weights
from tests.reference import draws


def square(a, b):
    return (a.T @ b) ** 2


@pytest.mark.parametrize("symmetric", [True, False])
def test_ragged_tiles_give_the_dense_sum_its_gradient_and_the_product(symmetric):
    x, v = draws(3, 29), draws(29, seed=1)
    y, w = (x, v) if symmetric else (draws(3, 21, seed=2), draws(21, seed=3))

    def tiled(x):
        sides = Side(x, jnp.asarray(v)), None if symmetric else Side(jnp.asarray(y), jnp.asarray(w))
        return pair_sum(Partial(square), *sides, Tiling(8)), times_weights(
            square, *sides, Tiling(8)
        )

    (value, product), gradient = jax.jit(jax.value_and_grad(tiled, has_aux=True))(x)
    np.testing.assert_allclose(product, square(x, y) @ w)
    np.testing.assert_allclose(value, v @ square(x, y) @ w)
    np.testing.assert_allclose(gradient, (1 + symmetric) * 2 * v * (y * w @ (y.T @ x)))
