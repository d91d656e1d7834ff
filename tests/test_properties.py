"""Facts that hold for any input. Shapes are fixed, so that each function compiles once."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import mdq
from mdq import kernels as K
from tests.reference import draws, standard

pytestmark = pytest.mark.filterwarnings("ignore::mdq.AccuracyWarning")
seeds = st.integers(0, 2**32 - 1)
scales = st.tuples(*[st.floats(-6, 6)] * 2).map(lambda powers: 10.0 ** np.array(powers))
shifts = st.floats(-100, 100)
NORMAL = mdq.Normal([0, 0], [[1, 0.5], [0.5, 2]])


@given(seeds)
@pytest.mark.slow
def test_order_of_points_does_not_matter(seed):
    x, w = draws(300, 2, seed=seed), draws(300, seed=seed + 1)
    order = np.random.default_rng(seed).permutation(300)
    for measure in (mdq.ksd, mdq.mmd):
        assert measure(x[order], NORMAL, weights=w[order]) == pytest.approx(
            float(measure(x, NORMAL, weights=w))
        )
    np.testing.assert_array_equal(
        mdq.thin(x[order], 9, standard).points, mdq.thin(x, 9, standard).points
    )


@given(seeds, st.floats(-1, 2))
def test_splitting_a_weight_between_two_copies_changes_nothing(seed, share):
    x, w = draws(9, 2, seed=seed), draws(9, seed=seed + 1)
    split = np.concatenate([[share * w[0]], w[1:], [(1 - share) * w[0]]])
    for measure in (mdq.ksd, mdq.mmd):
        value = measure(np.vstack([x, x[:1]]), NORMAL, weights=split)
        assert value == pytest.approx(float(measure(x, NORMAL, weights=w)))


@given(seeds, scales, shifts)
@pytest.mark.slow
def test_picks_and_weights_ignore_units(seed, scale, shift):
    x = draws(300, 2, seed=seed)
    y, scores = (x + shift) * scale, -np.tanh(x)
    np.testing.assert_array_equal(mdq.thin(y, 9).indices, mdq.thin(x, 9).indices)
    moved, plain = mdq.thin(y, 9, scores=scores / scale), mdq.thin(x, 9, scores=scores)
    np.testing.assert_array_equal(moved.indices, plain.indices)
    moved, plain = (
        mdq.reweight(y[:30], scores=scores[:30] / scale),
        mdq.reweight(x[:30], scores=scores[:30]),
    )
    np.testing.assert_allclose(moved.weights, plain.weights, atol=1e-5)
    assert mdq.mmd(y[:30], y) == pytest.approx(float(mdq.mmd(x[:30], x)))


def moved_normal(scale, shift, x):
    return standard(x / scale - shift)


@settings(max_examples=8)
@given(scales, shifts)
@pytest.mark.slow
def test_moved_points_follow_the_units(scale, shift):
    plain = mdq.quantise(mdq.Normal([0, 0], 1.0), 12, steps=15).points
    moved = mdq.quantise(mdq.Normal(shift * scale, scale**2), 12, steps=15).points
    np.testing.assert_allclose(moved / scale - shift, plain, atol=1e-5)
    # The search for the mass differs with the units, so a Density's points agree only in law.
    target = mdq.Density(Partial(moved_normal, scale, np.asarray(shift)), np.zeros(2))
    z = mdq.quantise(target, 30).points / scale - shift
    np.testing.assert_allclose([z.mean(axis=0), z.std(axis=0) - 1], 0, atol=0.05)


@given(seeds, st.floats(0.05, 50), st.sampled_from(["sum", "simplex"]))
def test_reweighting_never_raises_the_discrepancy(seed, length, constraint):
    x, kernel = 2 * draws(30, 2, seed=seed), K.IMQ(length)
    result = mdq.reweight(x, standard, kernel=kernel, constraint=constraint)
    assert mdq.ksd(x, standard, kernel=kernel, weights=result.weights) <= mdq.ksd(
        x, standard, kernel=kernel
    )


@given(seeds, st.booleans())
@pytest.mark.slow
def test_refining_never_raises_the_discrepancy(seed, unique):
    x = 2 * draws(300, 2, seed=seed)
    values = [mdq.thin(x, 9, standard, refine=k, unique=unique).discrepancy for k in range(3)]
    assert values[2] <= values[1] + 1e-12 and values[1] <= values[0] + 1e-12
