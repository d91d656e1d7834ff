import jax
import jax.numpy as jnp
import numpy as np

import mdq
from mdq import kernels as K
from mdq.core._batches import map_rows
from tests.reference import draws, standard


def scratch(f, *shapes):
    """The bytes of working memory that the compiled function needs."""
    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    return jax.jit(f).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def test_batches_give_the_same_values_as_one_pass():
    data, x = draws(200_000), draws(101, 1, seed=1)
    values = map_rows(lambda row: jnp.sum(jnp.cos(data * row)), x)
    np.testing.assert_allclose(values, np.cos(data * x).sum(axis=1), rtol=1e-10)


def test_scores_do_not_need_draws_times_observations():
    def picks(x, data):
        def log_p(b):
            return -jnp.sum(jnp.logaddexp(0, jnp.sum(data * b, axis=1)))

        return mdq.thin(x, 10, log_p, kernel=K.IMQ(1.0)).indices

    assert scratch(picks, (100_000, 3), (100_000, 3)) < 2**28


def test_neither_value_nor_gradient_holds_all_pairs():
    for kernel in (K.IMQ(1.0), K.IMQ(1.0) * K.Gaussian(2.0)):
        gradient = jax.grad(lambda x, kernel=kernel: mdq.ksd(x, standard, kernel=kernel))
        assert scratch(gradient, (100_000, 3)) < 2**27
    assert scratch(jax.grad(lambda x, y: mdq.mmd(x, y)), (100_000, 3), (100_000, 3)) < 2**27
