import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdq import cube
from mdq.kernels._warning import AccuracyWarning


@pytest.mark.parametrize(
    ("f", "d", "expected"),
    [
        (lambda x: 7.0, 2, 0),
        (lambda x: jnp.sin(2 * jnp.pi * x), 1, 4),
        (jnp.sum, 3, 3),
        (jnp.prod, 5, 2**5 - 1),
        (lambda x: jnp.prod(1 - x), 3, 1),
        # For a product, V = Π(V(g) + |g(1)|) − Π|g(1)|.
        (lambda x: jnp.prod((x - 0.3) ** 2), 2, (0.58 + 0.49) ** 2 - 0.49**2),
    ],
)
def test_known_variations_whatever_the_precision_of_jax(float32, f, d, expected):
    assert cube.variation(f, d) == pytest.approx(expected, rel=1e-5)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 60))
def test_the_koksma_hlawka_bound_holds(seed, d, n):
    rng = np.random.default_rng(seed)
    rate, phase = rng.normal(0, 2, d), rng.uniform(0, 2 * np.pi)
    points, weights = rng.uniform(-0.1, 1.1, (n, d)).clip(0, 1), rng.dirichlet(np.ones(n))
    integral = (np.exp(1j * phase) * np.prod(np.expm1(1j * rate) / (1j * rate))).real
    error = abs(weights @ np.cos(points @ rate + phase) - integral)
    variation = cube.variation(lambda x: jnp.cos(x @ rate + phase), d, resolution=64)
    assert error <= cube.star_discrepancy(points, weights=weights) * variation


def test_the_indicator_of_the_worst_box_attains_the_bound():
    points = 0.8 * cube.halton(10, 2)
    corner, closed, _ = cube.worst_box(points)
    assert closed
    error = (points <= corner).all(axis=1).mean() - corner.prod()
    variation = cube.variation(lambda x: jnp.all(x <= corner), 2)
    assert error == pytest.approx(cube.star_discrepancy(points) * variation)


def test_an_infinite_variation_warns():
    with pytest.warns(AccuracyWarning, match="not settled"):
        cube.variation(lambda x: x[0] > x[1], 2)


@pytest.mark.parametrize(
    ("f", "d", "message"),
    [
        (lambda x: x, 2, "one real number"),
        (lambda x: jnp.log(x[0]), 1, r"-inf at \[0.0\]"),
        (jnp.sum, 12, "lower the resolution"),
    ],
)
def test_bad_input_is_named(f, d, message):
    with pytest.raises(ValueError, match=message):
        cube.variation(f, d)
