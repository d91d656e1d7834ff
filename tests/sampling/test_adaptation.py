import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import hard
from mdq._sampling.adaptation import ScoredRows, learn_transport
from mdq._sampling.affine import Affine
from mdq._sampling.atlas import TERMS, Atlas, Transport
from mdq.core._arrays import stack_of

straighten = jax.jit(Transport.straighten)


def learned(log_p, draws):
    scores, d = np.asarray(jax.jit(jax.vmap(jax.grad(log_p)))(draws[:3000])), draws.shape[1]
    blank = Transport.of(Affine.diagonal(jnp.zeros(d), jnp.ones(d)))
    rows = ScoredRows(draws[:2048], scores[:2048], np.asarray(2048))
    return learn_transport(rows, blank, np.zeros(d, bool)), draws[2048:3000], scores[2048:]


def slanted_funnel():
    """Only the difference of the last two coordinates shrinks."""
    v, a, b = np.random.default_rng(0).normal(size=(3, 3000)) * [[1.5], [1], [2]]

    def log_p(x):
        return (
            -((x[0] / 1.5) ** 2 + ((x[1] - x[2]) * jnp.exp(-x[0])) ** 2 + x[2] ** 2 / 4) / 2 - x[0]
        )

    return log_p, np.column_stack([v, b + a * np.exp(v), b])


@pytest.mark.parametrize(
    ("make", "drivers"),
    [(lambda: hard.funnel(3), [0]), (hard.rosenbrock, [1, 0]), (slanted_funnel, [0])],
    ids=["funnel", "ridge of two links, from its end", "funnel along turned axes"],
)
def test_hard_shape_becomes_standard_normal(make, drivers):
    transport, x, scores = learned(*make())
    u, g, _ = straighten(transport, x, scores)
    assert transport.layers.driver[: transport.count].tolist() == drivers
    assert np.quantile(abs(u + g), 0.99) < 0.1


def test_inverse_volume_and_gradients_agree_with_differences():
    transport, x, _ = learned(*slanted_funnel())
    curves = np.random.default_rng(0).normal(0, 0.1, (2, TERMS, 3)) * [1, 0, 1]
    curves[1, -2:] = 0  # A log-scale has no powers.
    layers = transport.layers
    layers = layers._replace(
        driver=layers.driver.at[1].set(1), curves=layers.curves.at[1].set(curves)
    )
    transport, gradient = transport._replace(layers=layers, count=2), np.array([[1.0, -2.0, 0.5]])
    u, g, log_volume = straighten(transport, x[:1], gradient)
    steps = 1e-6 * np.vstack([np.eye(3), -np.eye(3), np.zeros(3)])
    y, logs = jax.jit(Transport.push)(transport, u + steps)
    jacobian = (y[:3] - y[3:6]) / 2e-6
    np.testing.assert_allclose(y[6:], x[:1], atol=1e-9)
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(
        float(log_volume[0] + transport.affine.log_volume), abs=1e-6
    )
    expected = jacobian @ gradient[0]
    np.testing.assert_allclose(g[0], expected + (logs[:3] - logs[3:6]) / 2e-6, rtol=1e-5, atol=1e-6)
    atlas = Atlas(stack_of(transport, 2), 2)
    back = jax.jit(jax.grad(lambda u: jnp.sum(atlas.push(u, np.ones(1, int)) * gradient)))(u)
    np.testing.assert_allclose(back[0], expected, rtol=1e-5, atol=1e-6)
