"""The fitted field obeys Stein's identity, and moves points no more than it must."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mdq._fitting.fields import FieldFeatures, stein_field

U = np.random.default_rng(0).normal(size=(2000, 2))
EQUAL = np.full(2000, 1 / 2000)
fit = jax.jit(stein_field, static_argnums=5)


@pytest.mark.parametrize("d", [3, 70])
def test_the_divergence_is_the_trace_of_the_jacobian(d):
    rng = np.random.default_rng(1)
    u = rng.normal(size=(200, d))

    @jax.jit
    def both(u):
        whole = FieldFeatures.at(u, jnp.full(200, 1 / 200))
        c = jax.tree.map(lambda a: rng.normal(size=a.shape), whole.zeros())

        def v(row):
            one = FieldFeatures.at(row[None], jnp.ones(1))
            raw = one.shared @ jnp.linalg.inv(one.basis)
            return one._replace(shared=raw @ whole.basis, basis=whole.basis).field(c)[0][0]

        step = 1e-5 * jnp.eye(d)
        slopes = jax.vmap(lambda h: v(u[0] + h) - v(u[0] - h))(step) / 2e-5
        return whole.field(c)[1][0], jnp.trace(slopes)

    np.testing.assert_allclose(*both(u), rtol=1e-4)


def test_of_the_fields_that_fit_the_cheapest_is_taken():
    # Both (0, u₀² − 1) and (u₀u₁, 0) fit this g, and the second coordinate is cheaper to move.
    g, probes = U[:, 1] * (U[:, 0] ** 2 - 1), np.tile([[1, 0], [0, 0.05]], (1000, 1))
    v, r = fit(U, -U, probes, EQUAL, np.zeros(2000, int), 2, g)
    assert np.std(v[:, 0]) < 0.02 and np.std(v[:, 1] - U[:, 0] ** 2) < 0.03 and np.std(r) < 0.01


def test_each_mode_has_its_own_field_and_keeps_its_mean():
    modes = np.arange(2000) // 1000
    g, probes = np.where(modes, 5 + U[:, 0], -U[:, 0]), np.tile(np.eye(2), (1000, 1))
    v, r = fit(U, -U, probes, EQUAL, modes, 2, g)
    assert np.std(v[:, 0] - 2 * modes) < 0.03 and np.std(r - 5 * modes) < 0.01
