import jax
import numpy as np
import pytest

from mdq._statistics.rows import distinct_size, first_copy, quantile, systematic
from tests.reference import compilations

RNG = np.random.default_rng(0)
WEIGHTS = RNG.exponential(size=300) * (RNG.random(300) < 0.7)


@pytest.mark.parametrize(("offset", "slack"), [(0.0, 1), (1 - 1e-12, 1), (None, 2)])
def test_resampling_gives_each_row_its_share_and_a_masked_row_none(offset, slack):
    counts = np.bincount(jax.jit(systematic, static_argnums=1)(WEIGHTS, 1000, offset), None, 300)
    assert abs(counts - 1000 * WEIGHTS / WEIGHTS.sum()).max() < slack
    assert not counts[WEIGHTS == 0].any()


def test_quantiles_are_numpys_and_ignore_masked_rows():
    x = RNG.normal(size=(300, 3)) * [1e-20, 1, 1e20]
    masked = np.where(WEIGHTS[:, None] > 0, x, np.nan)
    for q in (0.01, 0.5, 0.9):
        expected = np.quantile(x, q, axis=0, weights=WEIGHTS, method="inverted_cdf")
        np.testing.assert_allclose(jax.jit(quantile)(masked, WEIGHTS, q), expected, rtol=1e-6)


def test_each_row_finds_its_first_copy():
    x = RNG.integers(-1, 2, (300, 4)) * RNG.choice([-1.0, 1.0], (300, 4))
    held = WEIGHTS > 0
    same = (x[:, None] == x[None]).all(axis=2) & (held[:, None] == held[None])
    np.testing.assert_array_equal(jax.jit(first_copy)(x, held), same.argmax(axis=1))


def test_resampling_on_the_host_gives_the_same_rows_and_compiles_nothing():
    with compilations() as seen:
        rows = systematic(WEIGHTS, 1000)
    assert not seen
    np.testing.assert_array_equal(rows, jax.jit(systematic, static_argnums=1)(WEIGHTS, 1000))


def test_copies_of_a_row_count_as_one_draw():
    x = np.array([[1.0], [2.0], [1.0], [1.0]])
    assert jax.jit(distinct_size)(x, np.ones(4)) == pytest.approx(4**2 / (3**2 + 1))
