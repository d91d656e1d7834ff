"""The verbs on a user's own k₀, and `embed`, which makes one from a target."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import mdq
from mdq import core
from mdq import kernels as K
from tests.reference import draws, imq_stein, standard

X = 0.3 + 1.4 * draws(30, 2)
MATRIX = imq_stein(X, -X)


class ByHand(core.ZeroMeanKernel):
    """The same Stein kernel, written out, on points that are dicts."""

    def __call__(self, p, q):
        x, y = jnp.stack([p["a"], p["b"]]), jnp.stack([q["a"], q["b"]])
        t = jnp.sum((x - y) ** 2)
        return x @ y / (1 + t) ** 0.5 + (2 - t) / (1 + t) ** 1.5 - 3 * t / (1 + t) ** 2.5


FORMS = {
    "score": (core.stein(K.IMQ(1.0), jax.grad(standard)), X),
    "stored": (core.stein(K.IMQ(1.0)), (X, -X)),
    "subclass": (ByHand(), {"a": X[:, 0], "b": X[:, 1]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_thin_and_reweight_use_a_k0_as_it_is(form):
    k0, points = FORMS[form]
    thinned, cost, picks = mdq.thin(points, 5, k0), MATRIX.diagonal().copy(), []
    for _ in range(5):
        picks.append(cost.argmin())
        cost += 2 * MATRIX[picks[-1]]
    assert thinned.indices.tolist() == picks and type(thinned.kernel) is type(k0)
    assert jax.tree.structure(thinned.points) == jax.tree.structure(points)
    assert thinned.discrepancy**2 == pytest.approx(MATRIX[np.ix_(picks, picks)].mean())
    u = np.linalg.solve(MATRIX, np.ones(30))
    np.testing.assert_allclose(mdq.reweight(points, k0).weights, u / u.sum(), atol=1e-7)


def test_quantise_descends_a_k0_as_it_does_the_same_ksd():
    k0, points = FORMS["subclass"]
    found = mdq.quantise(k0, init=points, steps=5)
    expected = mdq.quantise(standard, init=X, kernel=K.IMQ(1.0), steps=5)
    np.testing.assert_allclose(found.points["b"], expected.points[:, 1], atol=1e-7)
    assert found.discrepancy == pytest.approx(float(expected.discrepancy))


def test_greedy_polishes_the_best_candidate():
    result = mdq.greedy(FORMS["score"][0], 4, candidates=X)
    np.testing.assert_allclose(result.points[0], 0, atol=1e-6)  # k₀(x, x) = |x|² + 2.
    x = np.asarray(result.points)
    assert result.discrepancy**2 == pytest.approx(imq_stein(x, -x).mean())
    others = [np.vstack([x[:3], candidate]) for candidate in X]
    assert result.discrepancy**2 < min(imq_stein(y, -y).mean() for y in others)


def test_whole_numbers_reach_a_k0_as_they_were_given():
    class OfLabels(core.ZeroMeanKernel):
        def __call__(self, x, y):
            return (jnp.eye(3) - 1 / 3)[x, y]

    labels = np.array([0, 0, 0, 1, 0, 2])
    assert sorted(mdq.thin(labels, 3, OfLabels()).points) == [0, 1, 2]


K0 = FORMS["score"][0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mdq.quantise(K0, 5), "pass init"),
        (lambda: mdq.greedy(K0, 5), "pass candidates"),
        (lambda: mdq.quantise(FORMS["stored"][0], init=(X, -X)), "points that move"),
        (lambda: mdq.thin(X, 5, K0, kernel=K.IMQ(1.0)), "leave kernel out"),
        (lambda: mdq.thin(X, 5, kernel=K0), "pass it as the target"),
        (lambda: mdq.thin(X, 5, K.IMQ(1.0)), "knows no target"),
        (lambda: mdq.thin(X, 5, FORMS["stored"][0]), r"pairs \(x, scores\)"),
        (lambda: mdq.ksd(X, K0), "core.squared_discrepancy"),
        (lambda: mdq.embed(K.IMQ(1.0), standard), "use core.stein"),
        (lambda: mdq.embed(K.IMQ(1.0), mdq.Normal(0, 1)), "no closed form"),
    ],
)
def test_misuse_names_the_way_out(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


UNIT = X / np.linalg.norm(X, axis=1, keepdims=True)
EMBEDDED = {
    "whitened mixture": (
        K.Whitened(K.Gaussian(1.0), [1, 0], [[2, 0], [1, 1]]),
        mdq.Mixture([mdq.Normal([0, 1], 2.0), mdq.Empirical(X[:4])]),
        X,
    ),
    "sphere": (K.Energy(), mdq.Sphere(2), UNIT),
    "laws": (K.Gaussian(1.0), {"a": stats.norm(1, 2), "b": stats.logistic()}, FORMS["subclass"][1]),
}


@pytest.mark.parametrize(("kernel", "target", "points"), EMBEDDED.values(), ids=EMBEDDED)
def test_an_embedding_gives_the_mmd(kernel, target, points):
    k0 = core.centred(kernel, mdq.embed(kernel, target))
    expected = float(mdq.mmd(points, target, kernel=kernel, squared=True))
    assert jax.jit(core.squared_discrepancy)(k0, points) == pytest.approx(expected, rel=1e-4)
    assert mdq.reweight(points, k0, constraint="simplex").history[0] ** 2 == pytest.approx(
        expected, rel=1e-4
    )


def test_an_embedding_matches_points_with_its_target_by_name():
    y = draws(30, 2, seed=3)
    table, points = (
        pd.DataFrame({"z": y[:, 0] + 10, "a": y[:, 1]}),
        {"z": X[:, 0] + 10, "a": X[:, 1]},
    )
    embedding = mdq.embed(K.Gaussian(1.0), table)
    found = core.squared_discrepancy(core.centred(K.Gaussian(1.0), embedding), points)
    assert found == pytest.approx(dense_mmd(X, y, 1.0))
    expected = np.exp(-np.sum(y**2, axis=1) / 2).mean()
    assert embedding.mean({"a": 0.0, "z": 10.0}) == pytest.approx(expected)
    with pytest.raises(ValueError, match="'p'"):
        core.gram(core.centred(K.Gaussian(1.0), embedding), {"p": X[:, 0], "a": X[:, 1]})


def dense_mmd(x, y, length):
    both, signed = np.vstack([x, y]), np.r_[np.ones(len(x)) / len(x), -np.ones(len(y)) / len(y)]
    return signed @ np.exp(-cdist(both, both, "sqeuclidean") / (2 * length**2)) @ signed


def test_an_embedding_follows_the_kernel_that_it_is_used_with():
    y, length = draws(30, 2, seed=3), [1.0]
    embedding = mdq.embed(K.Gaussian(3.0), y)

    def squared(length):
        return core.squared_discrepancy(core.centred(K.Gaussian(length), embedding), X)

    value, slope = jax.jit(jax.value_and_grad(squared))(1.0)
    assert value == pytest.approx(dense_mmd(X, y, 1.0))
    assert slope == pytest.approx((dense_mmd(X, y, 1.00001) - dense_mmd(X, y, 0.99999)) / 2e-5)

    def plain(a, b):
        return jnp.exp(-jnp.sum((a - b) ** 2) / (2 * length[0] ** 2))

    k0 = core.centred(plain, mdq.embed(plain, y))
    length[0] = 3.0
    assert core.squared_discrepancy(k0, X) == pytest.approx(dense_mmd(X, y, 3.0))


def test_a_subclass_may_change_a_kernel_that_is_written_as_features_and_pair():
    class Doubled(K.Kernel):
        def features(self, x):
            return 2 * x

        def pair(self, a, b):
            return a @ b

    class Raised(Doubled):
        def __call__(self, x, y):
            return 1 + super().__call__(x, y)

    np.testing.assert_allclose(core.gram(Doubled(), X), 4 * X @ X.T, atol=1e-12)
    np.testing.assert_allclose(core.gram(Raised(), X), 1 + 4 * X @ X.T, atol=1e-12)
