import jax
import numpy as np
import pytest

from benchmarks import hard
from mdq._sampling import learning, transport


def learned(make):
    log_p, draws = make()
    scores = np.asarray(jax.jit(jax.vmap(jax.grad(log_p)))(draws[:3000]))
    with np.errstate(all="ignore"):
        frame = learning.learn(draws[:2000], scores[:2000], [])
    return frame, draws[2000:3000], scores[2000:]


@pytest.mark.parametrize("make", [hard.funnel, hard.banana])
def test_funnel_and_ridge_become_standard_normal(make):
    frame, x, scores = learned(make)
    u, g = frame.straighten(x, scores)
    assert [bend.driver for bend in frame.bends] == [0]
    np.testing.assert_allclose(g, -u, atol=0.3)


def test_inverse_volume_and_gradients_agree_with_differences():
    frame, x, _ = learned(hard.rosenbrock)
    curves = np.random.default_rng(0).normal(0, 0.1, (6, 6)) * [0, 1, 1, 0, 1, 1]
    other = transport.Bend(0, np.ones(3), np.eye(3), np.eye(3), curves)
    frame = frame._replace(bends=(*frame.bends, other))
    u, steps = frame.undo(x[:1]), 1e-6 * np.eye(3)
    (ahead, more, _), (behind, less, _) = frame.push(u + steps), frame.push(u - steps)
    jacobian, (back, log_volume, pull) = (ahead - behind) / 2e-6, frame.push(u)
    np.testing.assert_allclose(back, x[:1], atol=1e-9)
    volume = np.exp(log_volume[0]) * np.linalg.det(frame.factor)
    assert np.linalg.det(jacobian) == pytest.approx(volume, rel=1e-5)
    gradient = np.array([1.0, -2.0, 0.5])
    expected = jacobian @ gradient + (more - less) / 2e-6
    np.testing.assert_allclose(pull(gradient[None])[0], expected, rtol=1e-4, atol=1e-6)
