"""Matrix products in a user's functions are in full precision, unless they name their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from mdq import core

A = np.array([[1.0, 0.2], [0.2, 1.0]])


def log_p(x):
    return -x @ A @ x / 2


def kernel(x, y):
    return jnp.exp(2 * log_p(x - y))


class Own(mdq.kernels.Kernel):
    def __call__(self, x, y):
        return kernel(x, y)


def products(f):
    text = jax.jit(f).lower(np.ones((6, 2))).as_text()
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


CALLS = {
    "gram": lambda x: core.gram(Own(), x),
    "a score": jax.grad(
        lambda x: core.squared_discrepancy(core.stein(mdq.kernels.IMQ(1.0), jax.grad(log_p)), x)
    ),
    "svgd_direction": lambda x: core.svgd_direction(kernel, x, -x),
    "ksd": jax.grad(lambda x: mdq.ksd(x, log_p, kernel=kernel)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_product_is_in_full_precision(call, float32):
    found = products(call)
    assert found and all("HIGHEST, HIGHEST" in line for line in found)


def test_a_precision_that_the_user_names_is_kept(float32):
    found = products(lambda x: core.gram(lambda x, y: jnp.dot(x, y, precision="high"), x))
    assert found and all("[HIGH, HIGH]" in line for line in found)
