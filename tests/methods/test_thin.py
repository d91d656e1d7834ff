import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import mdq
from benchmarks import posteriors
from mdq import kernels as K
from mdq._fitting import landmarks
from mdq._statistics.rows import systematic
from tests.reference import compilations, draws, imq_stein, standard

X = 1.5 * draws(700, 3)
MATRIX = imq_stein(X, -X)


def pick(matrix, n, unique=False, extra=lambda t: 0):
    picks = []
    for t in range(n):
        cost = matrix.diagonal() + 2 * matrix[picks].sum(axis=0) + extra(t)
        cost[picks if unique else []] = np.inf
        picks.append(cost.argmin())
    return picks


@pytest.mark.parametrize("unique", [False, True])
def test_picks_and_history_equal_the_dense_rule(unique):
    result = mdq.thin(X, 60, scores=-X, kernel=K.IMQ(1.0), unique=unique)
    picks = pick(MATRIX, 60, unique)
    np.testing.assert_array_equal(result.indices, picks)
    sums = MATRIX[np.ix_(picks, picks)].cumsum(0).cumsum(1).diagonal()
    np.testing.assert_allclose(result.history, np.sqrt(sums) / np.arange(1, 61))


def test_herding_toward_the_sample_equals_the_dense_rule():
    gram = np.exp(-cdist(X, X, "sqeuclidean") / 2)
    centred = gram - gram.mean(0) - gram.mean(1)[:, None] + gram.mean()
    for target in (None, X):
        result = mdq.thin(X, 30, target, kernel=K.Gaussian(1.0))
        np.testing.assert_array_equal(result.indices, pick(centred, 30))
        assert result.discrepancy**2 == pytest.approx(centred[np.ix_(*[result.indices] * 2)].mean())


def test_regularised_picks_equal_the_dense_rule():
    log_p, scores = np.sum(np.cos(X) - X**2 / 8, axis=1), -np.sin(X) - X / 4
    laplacian = np.maximum(-np.cos(X) - 1 / 4, 0).sum(axis=1)
    expected = pick(imq_stein(X, scores), 20, extra=lambda t: laplacian - (t + 1) / 20 * log_p)
    result = mdq.thin(
        X, 20, lambda x: jnp.sum(jnp.cos(x) - x**2 / 8), kernel=K.IMQ(1.0), regularise=True
    )
    np.testing.assert_array_equal(result.indices, expected)


@pytest.mark.filterwarnings("ignore::mdq.AccuracyWarning")
def test_picks_equal_those_of_stein_thinning(data):
    peer = pytest.importorskip("stein_thinning.thinning")
    x, s = (
        np.loadtxt(data / "stein_thinning_gmm" / f"{n}.csv", delimiter=",") for n in ("smp", "scr")
    )
    result = mdq.thin(x, 40, scores=s, kernel=K.IMQ(1.0))
    assert result.indices[:5].tolist() == [68, 322, 268, 455, 483]
    assert result.discrepancy == pytest.approx(0.126752936, abs=1e-9)
    np.testing.assert_array_equal(result.indices, peer.thin(x, s, 40, False, "id"))
    kernel = K.Whitened(K.IMQ(1.0), 0.0, abs(x - x.mean(axis=0)).mean(axis=0))
    np.testing.assert_array_equal(
        mdq.thin(x, 40, scores=s, kernel=kernel).indices, peer.thin(x, s, 40)
    )


@pytest.mark.slow
@pytest.mark.parametrize("posterior", posteriors.REAL[1:3])
def test_defaults_thin_a_real_posterior(posterior, data):
    log_p, reference = posterior(data)
    assert posteriors.Judge(reference).energy(mdq.thin(reference, 100, log_p).points) <= 0.5


@pytest.mark.slow
def test_defaults_survive_heavy_tails_and_burn_in():
    log_p, reference = posteriors.student_t()
    judge, chain = posteriors.Judge(reference), reference.copy()
    assert judge.energy(mdq.thin(chain, 100, log_p).points) <= 0.5
    chain[:5000] += np.geomspace(1000, 10, 5000)[:, None] * [1, -1, 2, 0]
    assert judge.energy(mdq.thin(chain, 100, log_p).points) <= 0.5


@pytest.mark.filterwarnings("ignore:the points failed their check")
@pytest.mark.slow
def test_unique_skips_equal_rows_and_never_pads():
    sticky = np.repeat(X[:5], 20, axis=0)
    result = mdq.thin(sticky, 5, scores=-sticky, unique=True)
    assert sorted(result.indices // 20) == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="only 5 distinct rows"):
        mdq.thin(sticky, 6, scores=-sticky, unique=True)
    traced = jax.jit(lambda x: mdq.thin(x, 6, scores=-x, kernel=K.IMQ(1.0), unique=True))(sticky)
    assert (traced.indices == -1).all() and np.isnan(traced.points).all() and not traced.converged


def test_batches_come_close_to_the_full_search():
    full = mdq.thin(X, 30, standard, kernel=K.IMQ(1.0))
    options = {"kernel": K.IMQ(1.0), "batch": 100, "unique": True}
    some, refined = (mdq.thin(X, 30, standard, refine=sweeps, **options) for sweeps in (0, 2))
    assert refined.discrepancy <= some.discrepancy < 1.2 * full.discrepancy
    assert len(set(refined.indices.tolist())) == 30
    assert some.discrepancy**2 == pytest.approx(MATRIX[np.ix_(some.indices, some.indices)].mean())


@pytest.mark.filterwarnings("ignore:the points failed their check")
def test_rows_come_back_as_given_with_flat_indices(float32):
    chains = {"a": 1e9 + X[:, 0].reshape(7, 100), "count": np.arange(700).reshape(7, 100)}
    result = mdq.thin(chains, 10, chains=True)
    np.testing.assert_array_equal(result.points["a"], 1e9 + X[result.indices, 0])
    np.testing.assert_array_equal(result.points["count"], result.indices)


@pytest.mark.parametrize("unique", [False, True])
def test_looking_ahead_gives_the_same_picks_and_the_first_of_equal_rows(unique, set_constant):
    set_constant("AHEAD_ROWS", 0)
    set_constant("AHEAD_DIMENSIONS", 0)
    x = np.tile(1.5 * draws(900, 7), (10, 1))
    result = mdq.thin(x, 70, scores=-x, kernel=K.IMQ(1.0), unique=unique)
    matrix = imq_stein(x[:900], -x[:900])
    picks = pick(matrix, 70, unique)
    np.testing.assert_array_equal(result.indices, picks)
    assert result.discrepancy**2 == pytest.approx(matrix[np.ix_(picks, picks)].mean())


@pytest.fixture
def small_pool(monkeypatch):
    for name, value in {"EXACT_ROWS": 700, "POOL_ROWS": 700, "LANDMARKS": 200}.items():
        monkeypatch.setattr(landmarks, name, value)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_long_sample_is_thinned_toward_all_its_rows(weighted, small_pool):
    x = draws(6000, 3)
    w = np.exp(x[:, 0] / 2) if weighted else np.ones(6000)
    # The rows outside the pool are moved, so a summary that never read them would be far off.
    outside = np.setdiff1d(np.arange(6000), systematic(w, 700))
    x[outside] += [0.3, 0, -0.3]
    result, w = mdq.thin(x, 30, weights=w), w / w.sum()
    np.testing.assert_allclose(result.points.mean(axis=0), w @ x, atol=0.05)
    z, p = (np.linalg.solve(result.kernel.factor, a.T).T for a in (x, result.points))
    within = sum(w[rows] @ cdist(z[rows], z) @ w for rows in np.split(np.arange(6000), 6))
    energy = 2 * (cdist(p, z) @ w).mean() - cdist(p, p).mean() - within
    assert result.discrepancy == pytest.approx(energy**0.5, rel=0.06)


def test_a_long_weighted_sample_gives_the_same_picks_under_jit(small_pool):
    def picks(x, w):
        return mdq.thin(x, 10, weights=w, kernel=K.Energy()).indices

    x = draws(3000, 2)
    np.testing.assert_array_equal(jax.jit(picks)(x, np.exp(x[:, 0])), picks(x, np.exp(x[:, 0])))


@pytest.mark.filterwarnings("ignore:the points failed their check")
def test_unique_finds_rows_that_the_pool_lacks(small_pool):
    x = np.zeros((6000, 3))
    x[::150] = X[:40]
    assert len(np.unique(mdq.thin(x, 30, unique=True).points, axis=0)) == 30


@pytest.mark.slow
def test_separate_modes_are_reported_and_mmd_keeps_their_shares():
    log_p, reference = posteriors.two_modes()
    with pytest.warns(mdq.AccuracyWarning, match="separate modes"):
        points = mdq.thin(reference[:2000], 50, log_p).points
    assert np.mean(points[:, 0] > 0) == pytest.approx(0.7, abs=0.04)
    assert np.mean(mdq.thin(reference[:2000], 50).points[:, 0] > 0) == pytest.approx(0.7, abs=0.03)


def test_new_draws_do_not_compile_again():
    mdq.thin(X, 7, scores=-X)
    with compilations() as seen:
        mdq.thin(2 * X + 1, 7, scores=-X)
    assert not seen


def test_weighted_herding_equals_the_dense_rule():
    w = np.exp(X[:, 0]) * (X[:, 1] < 1)
    gram, shares = np.exp(-cdist(X, X, "sqeuclidean") / 2), w / w.sum()
    centred = gram - gram @ shares - (gram @ shares)[:, None] + shares @ gram @ shares
    result = mdq.thin(X, 30, weights=w, kernel=K.Gaussian(1.0))
    barred = np.where(w > 0, 0, np.inf)
    np.testing.assert_array_equal(result.indices, pick(centred, 30, extra=lambda t: barred))
    np.testing.assert_allclose(result.weights, 1 / 30)


@pytest.mark.parametrize("scores", [None, -X])
def test_importance_weights_move_the_picks(scores):
    x, w = X + 0.5, np.exp(np.sum(X**2 / 4.5 - (X + 0.5) ** 2 / 2, axis=1)) * (X[:, 0] < 2.5)
    result = mdq.thin(x, 30, weights=w, scores=None if scores is None else -x)
    mean = w @ x / w.sum() if scores is None else 0
    np.testing.assert_allclose(result.points.mean(axis=0), mean, atol=0.06)
    assert w[result.indices].min() > 0 and result.check.ok


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-(X[:, 0] ** 2), "zero or more, but row 0"),
        (X[1:, 0], "700 points"),
        (0 * X[:, 0], "all zero"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        mdq.thin(X, 30, weights=weights)


def test_scores_change_nothing_where_the_draws_are_right():
    x = draws(700, 3)
    np.testing.assert_array_equal(mdq.thin(x, 5, scores=-x).indices, mdq.thin(x, 5).indices)


def test_scores_mend_bias_and_burn_in_and_the_discrepancy_is_the_ksd():
    x = X + 0.5
    x[:200] += np.geomspace(50, 5, 200)[:, None]
    result = mdq.thin(x, 30, scores=-x)
    np.testing.assert_allclose(result.points.mean(axis=0), 0, atol=0.06)
    np.testing.assert_allclose(result.points.std(axis=0), 1, atol=0.1)
    assert result.indices.min() >= 200 and result.check.ok
    ksd = mdq.ksd(result.points, scores=-result.points, kernel=result.kernel)
    assert result.discrepancy == pytest.approx(float(ksd))


@pytest.mark.parametrize(
    ("x", "scores", "cause"),
    [(X, X, "wrong sign"), (abs(X), -abs(X), "edge"), (X / 1.5 + 4, -X / 1.5 - 4, "no weighting")],
)
def test_draws_that_cannot_be_mended_fail_the_check(x, scores, cause):
    with pytest.warns(mdq.AccuracyWarning, match=cause):
        assert not mdq.thin(x, 30, scores=scores).check.ok


def test_candidates_far_from_a_sample_fail_the_check():
    with pytest.warns(mdq.AccuracyWarning, match="the means are off"):
        assert not mdq.thin(X / 3 + 3, 30, X).check.ok


@pytest.mark.parametrize(("width", "burn_in"), [(1, 0), (1.3, 0), (1, 100)])
def test_each_of_four_modes_gets_its_share(width, burn_in):
    centres, sds = np.array([[0, 0, 0], [12, 0, 0], [0, 30, 0], [-9, -9, 6]]), np.r_[1, 0.5, 2, 0.7]
    mode = np.resize([0, 1, 2, 3, 0, 1, 2, 0, 1, 0], 700)
    x = centres[mode] + width * sds[mode, None] * draws(700, 3)
    x[:burn_in] -= np.geomspace(200, 60, burn_in)[:, None]
    nearest = (cdist(x, centres) / sds).argmin(axis=1)
    with pytest.warns(mdq.AccuracyWarning, match="4 separate modes"):
        result = mdq.thin(x, 30, scores=(centres[nearest] - x) / sds[nearest, None] ** 2)
    assert np.bincount(mode[result.indices]).tolist() == [12, 9, 6, 3]
    assert result.indices.min() >= burn_in


@pytest.mark.slow
def test_the_default_with_scores_is_the_same_under_jit_and_vmap_and_carries_its_check():
    biased = X + 0.5
    biased[:200] += np.geomspace(50, 5, 200)[:, None]
    split = X / 1.5 + 20 * (np.arange(700) % 3 == 0)[:, None]
    x, scores = np.stack([biased, split, X, X]), np.stack([-biased, -X / 1.5, X, X * np.nan])
    traced = jax.jit(jax.vmap(lambda x, s: mdq.thin(x, 30, scores=s)))(x, scores)
    np.testing.assert_array_equal(traced.indices[0], mdq.thin(biased, 30, scores=-biased).indices)
    assert np.sum(traced.points[1, :, 0] > 10) == 10
    assert traced.check.ok.tolist() == [True, True, False, False]
    assert (traced.indices[3] == -1).all() and np.isnan(traced.discrepancy[3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda x: mdq.thin(x, 30, weights=abs(x[:, 0]), unique=True),
        lambda x: mdq.thin(x, 30, mdq.Normal(x[0] / 9, 1.0)),
        lambda x: mdq.thin(x, 30, x[:500] / 2),
    ],
    ids=["itself", "normal", "sample"],
)
def test_each_default_picks_the_same_of_a_long_sample_under_jit(call, small_pool):
    x = 1.2 * draws(2000, 3)
    traced, eager = jax.jit(call)(x), call(x)
    np.testing.assert_array_equal(traced.indices, eager.indices)
    assert eager.check is None or traced.check.ok == eager.check.ok


def test_picks_move_with_their_sample_and_other_derivatives_are_refused():
    def mean_square(scale):
        return jnp.mean(mdq.thin(scale * X, 30).points ** 2)

    assert jax.grad(mean_square)(1.0) == pytest.approx(2 * np.mean(X**2), rel=0.1)
    imq = K.IMQ(1.0)
    for f in [
        lambda t: mdq.thin(t * X, 30).discrepancy,
        lambda t: mdq.thin(X, 30, weights=t + X[:, 0] ** 2).points.sum(),
        lambda t: mdq.thin(X, 60, scores=t - X, kernel=imq).points.sum(),
        lambda t: mdq.thin(t * X, 60, scores=-X, kernel=imq).points.sum(),
        lambda t: mdq.thin(X, 60, lambda x: standard(x - t), kernel=imq).points.sum(),
    ]:
        with pytest.raises(TypeError, match="thin picks rows"):
            jax.grad(f)(1.0)


def test_chains_that_disagree_or_stick_fail_the_check():
    apart = X.reshape(4, 175, 3) + np.r_[2, 0, 0, 0][:, None, None]
    with pytest.warns(mdq.AccuracyWarning, match="the chains disagree"):
        assert mdq.thin(apart, 30, chains=True).check.r_hat > 1.1
    with pytest.warns(mdq.AccuracyWarning, match="too few independent"):
        assert mdq.thin(np.repeat(X[:35], 20, axis=0), 30).check.ess < 50


def test_weights_worth_fewer_draws_than_picks_fail_the_check():
    with pytest.warns(mdq.AccuracyWarning, match="too few for 30 points"):
        mdq.thin(X, 30, weights=np.exp(2 * X[:, 0]))


def test_a_fixed_coordinate_changes_nothing():
    x = X[:, :2] / 1.5
    assert mdq.thin(np.c_[x, np.ones(700)], 30, scores=np.c_[-x, np.zeros(700)]).check.ok


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(ValueError, match="number of columns is 60,000"):
        mdq.thin(np.ones((2, 60_000)), 1)
    with pytest.raises(ValueError, match="n is 1,000,000,000"):
        mdq.thin(X, 10**9)


@pytest.mark.parametrize("kernel", [None, K.IMQ(1.0)])
def test_an_edge_in_a_tail_is_named(kernel):
    x = draws(900, 3)
    x = x[x[:, 1] < 1.2][:700]
    with pytest.warns(mdq.AccuracyWarning, match="coordinate 1 of the points stops at 1.1"):
        mdq.thin(x, 30, scores=-x, kernel=kernel)
