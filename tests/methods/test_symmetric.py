import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import mdq
from mdq import kernels

GENERATORS = np.array([[0, 0, 0], [1.0, 0, 0], [0.7, -0.7, 0], [0.4, 1.1, 1.9]])
NORMAL = mdq.Normal(np.zeros(3), 1.0)


def test_nodes_and_weights_are_those_of_the_dense_solve(tolerance):
    rule = mdq.symmetric_rule(GENERATORS, NORMAL, kernel=kernels.Gaussian(0.8))
    x = np.asarray(rule.points, float)
    signs = list(itertools.product([1, -1], repeat=3))
    nodes = {
        tuple(p * np.array(s)) for g in GENERATORS for p in itertools.permutations(g) for s in signs
    }
    assert len(x) == len(nodes) == 1 + 6 + 12 + 48
    assert cdist(list(nodes), x).min(axis=1).max() < tolerance
    means = (0.64 / 1.64) ** 1.5 * np.exp(-np.sum(x**2, axis=1) / 3.28)
    weights = np.linalg.solve(np.exp(-cdist(x, x, "sqeuclidean") / 1.28), means)
    np.testing.assert_allclose(rule.weights, weights, atol=tolerance)
    squared = (0.64 / 2.64) ** 1.5 - weights @ means
    assert float(rule.discrepancy) ** 2 == pytest.approx(squared, rel=100 * tolerance)


@pytest.mark.parametrize(
    ("target", "kernel", "constraint"),
    [
        (mdq.Density(lambda x: -jnp.sum(x**4), np.zeros(3)), kernels.IMQ(1.0), "sum"),
        (mdq.Uniform(np.full(3, -2), 2), kernels.Whitened(kernels.CentredL2(), -2, 4), None),
    ],
)
def test_other_targets_agree_with_reweight(target, kernel, constraint):
    rule = mdq.symmetric_rule(GENERATORS, target, kernel=kernel)
    dense = mdq.reweight(rule, target, kernel=kernel, constraint=constraint)
    assert rule.discrepancy == pytest.approx(float(dense.discrepancy), rel=1e-6)
    np.testing.assert_allclose(rule.weights, dense.weights, atol=1e-6)


def test_the_octahedron_has_equal_weights_and_repeats_count_once():
    rule = mdq.symmetric_rule([[1, 0, 0], [0, -1, 0]], mdq.Sphere(3), kernel=kernels.Energy())
    np.testing.assert_allclose(rule.weights, np.full(6, 1 / 6))
    assert rule.discrepancy**2 == pytest.approx(4 / 3 - (4 * 2**0.5 + 2) / 6)


def test_a_hundred_thousand_nodes_in_ten_dimensions():
    heads = [[0], [1], [2], [1, 1], [2, 1], [1, 1, 1], [2, 1, 1], [1.5] * 4, [2, 1, 0.5, 0.25]]
    generators = [head + [0] * (10 - len(head)) for head in [*heads, [1] * 6]]
    rule = mdq.symmetric_rule(generators, mdq.Normal(np.zeros(10), 1.0))
    x, weights = np.asarray(rule.points), np.asarray(rule.weights)
    assert len(x) > 100_000
    # At any node, the rule integrates the kernel exactly.
    some = x[::9973]
    means = (10 / 11) ** 5 * np.exp(-np.sum(some**2, axis=1) / 22)
    np.testing.assert_allclose(
        np.exp(-cdist(some, x, "sqeuclidean") / 20) @ weights, means, rtol=1e-9
    )
    assert weights @ np.cos(x.sum(axis=1) / 4) == pytest.approx(np.exp(-10 / 32), abs=1e-3)


@pytest.mark.parametrize(
    ("target", "kernel", "fault"),
    [
        (NORMAL, kernels.Gaussian([0.01, 0.01, 0.0101]), "kernel"),
        (mdq.Normal([0, 0, 1e-3], 1.0), None, "target"),
        (mdq.Normal(0, [1, 1, 1.01]), None, "target"),
        (mdq.Normal(0, np.eye(3) + 0.1), None, "target"),
        (mdq.Uniform(np.zeros(3), 2), None, "target"),
        (lambda x: -jnp.sum(x**2) + jnp.prod(x) / 100, None, "target"),
    ],
)
def test_a_lack_of_symmetry_is_refused(target, kernel, fault):
    with pytest.raises(ValueError, match=f"{fault} is not fully symmetric"):
        mdq.symmetric_rule(GENERATORS, target, kernel=kernel)


def test_bad_generators_are_refused():
    with pytest.raises(ValueError, match="row 1 alone 3,715,891,200"):  # 2¹⁰ · 10!
        mdq.symmetric_rule([np.zeros(10), np.arange(1, 11)], mdq.Normal(np.zeros(10), 1.0))
    with pytest.raises(ValueError, match="generators has 2 coordinates"):
        mdq.symmetric_rule([[1, 0]], NORMAL)
    with pytest.raises(ValueError, match="generators must be finite, but row 1"):
        mdq.symmetric_rule([[1, 0, 0], [np.nan, 0, 0]], NORMAL)
    with pytest.warns(mdq.AccuracyWarning, match="large values of both signs"):
        mdq.symmetric_rule([[0.1, 0, 0], [0.1001, 0, 0]], NORMAL)
