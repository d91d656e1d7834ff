import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from tests.reference import draws, imq_stein, standard

X = draws(12, 3)
EXPECTED = np.sqrt(imq_stein(X, -X).mean())
Pair = collections.namedtuple("Pair", "a b")


def of_tree(point):
    return sum(standard(leaf) for leaf in jax.tree.leaves(point))


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.tolist(),
        jnp.asarray,
        lambda x: {"b": x[..., 1:], "a": x[..., 0]},
        lambda x: {"b": x[..., 1:].tolist(), "a": x[..., 0].tolist()},
        lambda x: Pair(x[..., :1], x[..., 1:].reshape(*x.shape[:-1], 2, 1)),
        lambda x: (x[..., 0], x[..., 1:]),
    ],
)
def test_every_form_of_points_gives_one_value(form):
    grouped = X.reshape(3, 4, 3)
    density = mdq.Density(of_tree, form(X[0]))
    values = [
        mdq.ksd(form(X), of_tree),
        mdq.ksd(form(X), scores=form(-X)),
        mdq.ksd(form(X), density),
        mdq.ksd(form(grouped), density),
        mdq.ksd(form(grouped), scores=form(-grouped), chains=True),
    ]
    np.testing.assert_allclose(values, EXPECTED)


def test_list_is_structure_where_the_position_says_so():
    density = mdq.Density(of_tree, [np.zeros(1), np.zeros(2)])
    assert mdq.ksd([X[:, :1], X[:, 1:]], density) == pytest.approx(EXPECTED)
    assert mdq.ksd(list(X), mdq.Density(standard, X[0])) == pytest.approx(EXPECTED)


def test_integers_and_lines_are_accepted():
    x = np.array([[-1.0], [0.0], [2.0]])
    expected = np.sqrt(imq_stein(x, -x).mean())
    for target in (
        standard,
        mdq.Density(standard, 0),
        mdq.Density(standard, [0]),
        mdq.Normal(0, 1),
    ):
        assert mdq.ksd([-1, 0, 2], target) == pytest.approx(expected)
        assert mdq.ksd(x.astype(int), target) == pytest.approx(expected)


def test_bounds_act_by_log_and_logit_with_the_jacobian():
    z = draws(15, 4)
    share = 1 / (1 + np.exp(-z[:, 2]))
    x = np.column_stack([1 + np.exp(z[:, 0]), 2 - np.exp(-z[:, 1]), 3 * share - 1, z[:, 3]])
    slopes = np.column_stack([x[:, 0] - 1, 2 - x[:, 1], 3 * share * (1 - share), np.ones(15)])
    scores = -x * slopes + np.column_stack([np.ones(15), -np.ones(15), 1 - 2 * share, np.zeros(15)])
    bounds = [1, -np.inf, -1, -np.inf], [np.inf, 2, 2, np.inf]
    target = mdq.Density(standard, x[0], bounds=bounds)
    assert mdq.ksd(x, target, squared=True) == pytest.approx(imq_stein(z, scores).mean())
    x[7, 2] = 2
    with pytest.raises(ValueError, match="strictly inside the bounds, but row 7"):
        mdq.ksd(x, target)


def test_image_becomes_its_ink():
    target = mdq.Empirical.from_image(np.array([[0, 255], [255, 170]], np.uint8))
    np.testing.assert_allclose(target.points, [[0.5, 1.5], [1.5, 0.5]])
    np.testing.assert_allclose(target.weights, [0.75, 0.25])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mdq.Normal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: mdq.Normal([0, 0], [[1, 1], [1, 1]]), "positive definite"),
        (lambda: mdq.Normal([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: mdq.Normal([0, 0], [1, 0]), "cov must be positive, but row 1"),
        (lambda: mdq.Normal([0, 0], [1, 1, 1]), "mean has shape"),
        (lambda: mdq.Uniform([0, 1], 1), "high must be above low, but row 1"),
        (lambda: mdq.Uniform(0, np.inf), "high must be finite"),
        (lambda: mdq.Mixture([]), "one or more"),
        (lambda: mdq.Mixture([mdq.Normal(0, 1), mdq.Normal([0, 0], 1)]), "dimensions"),
        (lambda: mdq.Mixture([mdq.Normal(0, 1), standard]), "row 1"),
        (lambda: mdq.Empirical([1, 2], [1, -1]), "zero or more, but row 1"),
        (lambda: mdq.Empirical([1, 2], [0, 0]), "all zero"),
        (lambda: mdq.Empirical.from_image(np.ones((2, 2))), "all white"),
        (lambda: mdq.Density(3.0, 0.0), "logdensity must be a function"),
        (lambda: mdq.Density(standard, np.nan), "position must be finite"),
        (lambda: mdq.Density(standard, 1.0, bounds=(2, 0)), "low below high"),
        (
            lambda: mdq.quantise(mdq.Density(standard, 0.0, bounds=(0, 1)), 5),
            "position must be strictly inside",
        ),
        (lambda: mdq.Density(standard, np.ones(2), bounds=([0, 0, 0], 5)), "shaped like position"),
        (lambda: mdq.ksd(X, mdq.Density(standard, np.zeros(2))), "one point has shape"),
        (lambda: mdq.ksd({"a": X}, mdq.Density(of_tree, {"b": X[0]})), "structure"),
        (lambda: mdq.ksd({"a": X, "b": X[1:]}, of_tree), "one n throughout"),
        (lambda: mdq.ksd({"a": X}, scores={"b": X}), "same form"),
        (lambda: mdq.ksd(X.reshape(3, 4, 3), standard), "chains=True"),
        (lambda: mdq.ksd(X, scores=X[1:]), "scores has 11 rows but points has 12"),
        (lambda: mdq.ksd(X, standard, scores=X), "both given"),
        (lambda: mdq.ksd(X), "needs a score"),
        (lambda: mdq.ksd(X, mdq.Empirical(X)), "needs a score"),
        (lambda: mdq.ksd([[1, 2], [3]], standard), "different lengths"),
        (lambda: mdq.ksd(["a"], standard), "real numbers"),
        (lambda: mdq.ksd(X + 1j, standard), "real numbers"),
        (lambda: mdq.mmd(X, standard), "with ksd"),
        (lambda: mdq.mmd(X, X[:, :2]), "3 coordinates but the target has 2"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
