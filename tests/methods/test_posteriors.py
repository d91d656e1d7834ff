"""The main job: right, or it says that it is not."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import mdq
from benchmarks import hard, models, posteriors
from mdq import kernels as K
from tests.reference import standard


def banana(x):
    return -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 / 2) ** 2


def banana_score(x):
    return np.array([-x[0] + 4 * x[0] * (x[1] - x[0] ** 2 / 2), -4 * (x[1] - x[0] ** 2 / 2)])


def banana_draws(*shape):
    u, v = np.random.default_rng(1).normal(size=(2, *shape))
    return np.stack([u, (u**2 + v) / 2], axis=-1)


BANANA = mdq.Density(banana, np.zeros(2))


class Counted:
    """The banana in NumPy, with a count of its gradients."""

    def __init__(self):
        self.count = 0
        self.target = mdq.Density(lambda x: float(banana(x)), np.zeros(2), score=self.score)

    def score(self, x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        self.count += 1
        return banana_score(x)


# The mean error, the worst mean, the sd error and the energy: about 1.5 times the worst of 3 keys.
LIMITS = {
    hard.funnel: (0.017, 0.035, 0.025, 0.31),
    hard.four_modes: (0.011, 0.016, 0.013, 0.13),
    hard.normal100: (0.011, 0.032, 0.055, 0.46),
    hard.crossed_effects: (0.026, 0.065, 0.055, 0.38),
    hard.unlike_modes: (0.025, 0.04, 0.033, 0.36),
    hard.centred_schools: (0.014, 0.03, 0.04, 0.31),
    hard.radon: (0.025, 0.075, 0.075, 0.44),
}


def assert_right(make, *args):
    log_p, reference = make(*args)
    result = mdq.quantise(mdq.Density(log_p, np.zeros(reference.shape[1])), 100)
    errors = posteriors.RankJudge(reference).errors(result.points)
    assert result.check.ok and np.all(np.less_equal(errors, LIMITS[make])), errors
    return result


@pytest.mark.slow
def test_centred_funnel_is_right_down_to_its_neck():
    points = np.asarray(assert_right(hard.funnel).points)
    np.testing.assert_allclose(np.std(points[:, 1:] * np.exp(-points[:, :1] / 2)), 1, atol=0.1)


def test_modes_of_unlike_widths_get_their_true_shares():
    points = np.asarray(assert_right(hard.four_modes).points)
    centres = np.array([[0, 0, 0], [8, 0, 0], [0, 8, 0], [-6, -6, 4]])
    gaps = np.linalg.norm(points[:, None] - centres, axis=2)
    assert np.bincount(gaps.argmin(axis=1)).tolist() == [40, 30, 20, 10]
    assert gaps.min(axis=1).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("make", [hard.normal100, hard.crossed_effects, hard.unlike_modes])
def test_hard_target_is_right(make):
    assert_right(make)


@pytest.mark.slow
@pytest.mark.parametrize("make", [hard.centred_schools, hard.radon])
def test_hard_posterior_is_right(make, data):
    assert_right(make, data)


@pytest.mark.slow
@pytest.mark.parametrize("key", [1, 5, 8, 11])
def test_nine_modes_in_a_grid_each_get_their_share(key):
    """With these keys, a wide fit settles across several of the modes."""
    draws = mdq.sample(mdq.Density(hard.nine_modes()[0], np.zeros(2)), key=key)
    cells = np.round((np.asarray(draws.points) + 4) / 5).astype(int) @ [3, 1]
    shares = np.sort(np.bincount(cells, np.asarray(draws.weights), 9))
    np.testing.assert_allclose(shares, np.arange(1, 10) / 45, atol=0.005)


@pytest.mark.slow
def test_the_thin_arm_of_a_gaussian_process_gets_its_mass():
    """With a short lengthscale the signal explains the noise, which may then be small."""
    flows = (
        "1120 1210 813 1140 1110 960 958 1210 1260 1100 874 833 692 969 456 1120 764 845 698 796"
    )
    flows += (
        " 781 944 822 676 812 1040 848 749 918 923 1020 1170 919 740"  # The Nile, 1871 to 1970.
    )
    y, years = (np.array(flows.split(), float) - 900) / 150, np.arange(34) * 0.03
    gaps = np.subtract.outer(years, years) ** 2

    def log_prior(signal, length, noise):
        return -(signal**2 + (length + 1.5) ** 2 / 4 + noise**2) / 2

    def log_p(logs):
        signal, length, noise = jnp.exp(2 * logs)
        cov = signal * jnp.exp(-gaps / length / 2) + (noise + 1e-4) * jnp.eye(34)
        return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, cov) + log_prior(*logs)

    edge = np.log(0.5)
    signal, noise = np.ix_(np.linspace(-6, 4, 101), edge + np.arange(-5.29, 2, 0.02))
    masses = 0
    for length in np.linspace(-12, 9, 211):
        roots, axes = np.linalg.eigh(np.exp(-gaps / np.exp(2 * length) / 2))
        variances = np.exp(2 * signal[..., None]) * roots + np.exp(2 * noise[..., None]) + 1e-4
        misfit = np.sum((y @ axes) ** 2 / variances + np.log(variances), axis=2)
        masses += np.exp(log_prior(signal, length, noise) - misfit / 2).sum(axis=0)
    runs = [mdq.sample(mdq.Density(log_p, np.zeros(3)), key=key) for key in range(4)]
    found = [run.weights @ (run.points[:, 2] < edge) for run in runs]
    assert np.mean(found) == pytest.approx(masses[noise[0] < edge].sum() / masses.sum(), rel=0.2)


@pytest.mark.slow
def test_ridge_that_the_chains_do_not_reach_the_end_of_warns():
    with pytest.warns(mdq.AccuracyWarning, match="miss some of the mass"):
        mdq.quantise(mdq.Density(hard.exponential_ridge()[0], np.zeros(2)), 100, budget=100_000)


@pytest.mark.slow
def test_spike_inside_its_slab_and_modes_in_fifty_dimensions_get_their_shares():
    points = np.asarray(mdq.quantise(mdq.Density(hard.spike()[0], np.zeros(5)), 40).points)
    assert np.sum(np.linalg.norm(points, axis=1) < 0.2) == 20
    log_p, reference = hard.two_in_50()
    points = np.asarray(mdq.quantise(mdq.Density(log_p, np.zeros(50)), 20).points)
    axis = np.linalg.svd(reference[:2000] - reference.mean(axis=0), full_matrices=False)[2][0]
    sides = points @ axis > np.percentile(reference @ axis, [1, 99]).mean()
    assert sorted(np.bincount(sides)) == [6, 14]


@pytest.mark.slow
def test_model_that_fails_in_float32_is_told_to_use_float64(float32):
    def log_p(x):
        near = 1 - jnp.exp(-16.6 - x[0])  # Past x[0] = 0.7, float32 rounds it to 1.
        return standard(x) + 0 * jnp.linalg.cholesky(jnp.array([[1, near], [near, 1]]))[1, 1]

    with pytest.warns(mdq.AccuracyWarning, match="diverged.*jax_enable_x64"):
        mdq.quantise(mdq.Density(log_p, np.zeros(2)), 20, budget=40_000)


@pytest.mark.slow
def test_greedy_follows_a_horseshoe_down_its_arms():
    def log_p(x):
        return -((x @ x - 4) ** 2) / 4 + x[1] / 2 - jnp.exp(-2 * x[1] - 2)

    rng = np.random.default_rng(0)
    places = rng.uniform(-3, 3, (200_000, 2))
    draws = rng.choice(places, 4000, p=special.softmax(jax.vmap(log_p)(places)))
    target, judge = mdq.Density(log_p, np.array([0.0, 2.0])), posteriors.Judge(draws)
    energies = [judge.energy(np.asarray(mdq.greedy(target, 60, key=k).points)) for k in range(3)]
    assert np.mean(energies) < 0.4


@pytest.mark.parametrize(
    "target",
    [
        mdq.Density(lambda x: standard((x - 2459000.5) / 0.002), np.full(2, 2459000.5)),
        mdq.Density(lambda x: 4e7 + standard(x), np.zeros(2)),
    ],
    ids=["values", "logarithm"],
)
@pytest.mark.slow
def test_density_finer_than_float32_is_told_to_use_float64(target, float32):
    with pytest.warns(mdq.AccuracyWarning, match="float32 is too coarse"):
        mdq.quantise(target, 20, budget=40_000)


@pytest.mark.slow
def test_whole_job_under_jit_and_vmap_is_the_eager_one_and_a_bad_member_is_nan():
    def job(centre, key):
        return mdq.quantise(mdq.Density(lambda x: banana(x - centre), np.zeros(2)), 100, key=key)

    centres, keys = np.array([0.0, 3.0, np.nan]), np.arange(3)
    many, eager = jax.jit(jax.vmap(job))(centres, keys), job(0.0, 0)
    assert many.check.ok.tolist() == [True, True, False] and np.isnan(many.points[2]).all()
    means = many.points[:2].mean(axis=1) - centres[:2, None]
    np.testing.assert_allclose(means, [[0, 0.5]] * 2, atol=0.015)
    assert many.check.ess[0] == pytest.approx(eager.check.ess, rel=0.15)


@pytest.mark.slow
def test_heavy_tail_makes_no_wild_point(data):
    model, args, moments = models.one_compartment(data)
    target = mdq.from_numpyro(model, args)
    for key in range(3):
        points = mdq.quantise(target, 100, key=key).points
        assert all(abs(points[k].mean() - m) < 0.12 * sd for k, (m, sd) in moments.items())


@pytest.mark.slow
def test_overlapping_modes_are_not_counted_twice():
    def log_p(x):
        return jnp.logaddexp(np.log(0.75) + standard(x), np.log(0.25) + standard(x - 6.5))

    points = mdq.quantise(mdq.Density(log_p, 0.0), 100).points
    expected = 0.75 * stats.norm.cdf(points) + 0.25 * stats.norm.cdf(points - 6.5)
    np.testing.assert_allclose(np.sort(expected), (np.arange(100) + 0.5) / 100, atol=0.015)


@pytest.mark.slow
def test_heavy_tails_keep_their_spread():
    result = mdq.quantise(mdq.Density(posteriors.student_t()[0], np.zeros(4)), 100)
    np.testing.assert_allclose(result.points.std(axis=0), np.sqrt(5 / 3), rtol=0.05)


def test_moments_are_right_in_the_users_own_coordinates():
    lognormal = mdq.Density(lambda x: standard(jnp.log(x)) - jnp.log(x), 1.0, bounds=(0, np.inf))
    points = mdq.quantise(lognormal, 100).points
    assert points.mean() == pytest.approx(np.exp(0.5), rel=0.02)
    assert points.std() == pytest.approx(np.sqrt((np.e - 1) * np.e), rel=0.12)


@pytest.mark.parametrize("key", [1, 2])
@pytest.mark.slow
def test_result_is_measured_by_ksd_and_shows_its_verdict(key):
    result = mdq.quantise(BANANA, 100, key=key)
    assert result.points[:, 1].mean() == pytest.approx(0.5, abs=0.01)
    again = mdq.ksd(result.points, BANANA, kernel=result.kernel, weights=result.weights)
    assert again == pytest.approx(float(result.discrepancy))
    assert "check passed" in repr(result) and "r_hat=1.0" in result._repr_html_()
    assert result.check.ess > 2000 and result.check.divergences == 0
    assert (np.diff(result.history) <= 0).all()
    assert repr(pickle.loads(pickle.dumps(result)).check) == repr(result.check)


@pytest.mark.slow
def test_options_reach_the_fit():
    init = mdq.thin(banana_draws(2000), 20).points
    unmoved = mdq.quantise(BANANA, init=init, steps=0, draws=banana_draws(4000))
    np.testing.assert_allclose(unmoved.points, init, atol=1e-9)
    equal, weighted = (
        mdq.quantise(BANANA, init=init, weighted=w, draws=banana_draws(4000)) for w in (False, True)
    )
    assert weighted.weights.sum() == pytest.approx(1) and np.ptp(weighted.weights) > 0.01
    assert weighted.history[-1] < equal.history[-1] < unmoved.history[-1]


@pytest.mark.parametrize("start", [0.0, 9.0])
@pytest.mark.slow
def test_equal_starting_points_spread_out(start):
    result = mdq.quantise(BANANA, init=np.full((30, 2), start), draws=banana_draws(4000))
    np.testing.assert_allclose(result.points.std(axis=0), [1, 0.75**0.5], atol=0.05)


@pytest.mark.slow
def test_own_draws_replace_sampling():
    model = Counted()
    result = mdq.quantise(model.target, 100, draws=banana_draws(4, 2500))
    assert model.count < 2500 and result.check.ok and result.check.gradients is None
    assert result.points[:, 1].mean() == pytest.approx(
        banana_draws(4, 2500)[..., 1].mean(), abs=0.005
    )


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (1.3 * banana_draws(4000), "Stein's identity.* another model"),
        (banana_draws(150), r"too few for 100 points: ESS is low for x\["),
        (
            np.sort(banana_draws(4000).view("f8,f8"), 0).view(float).reshape(4, -1, 2),
            r"R-hat.* x\[0\]",
        ),
    ],
)
@pytest.mark.slow
def test_own_draws_are_checked(draws, message):
    with pytest.warns(mdq.AccuracyWarning, match=message):
        result = mdq.quantise(BANANA, 100, draws=draws)
    assert not result.check.ok and "check FAILED" in repr(result)


@pytest.mark.parametrize("budget", [120, 700, 3000])
def test_starved_run_keeps_to_its_budget_and_warns(budget):
    model = Counted()
    with pytest.warns(mdq.AccuracyWarning, match="Raise budget"):
        result = mdq.quantise(model.target, 100, budget=budget)
    assert model.count <= budget and not result.check.ok and not result.converged
    assert np.isfinite(result.points).all() and len(np.unique(result.points[:, 0])) > 50


def test_budget_counts_every_row_of_a_batch():
    rows = []

    def log_p(x):
        def tally(x):
            rows.append(x.size // 2)
            return np.zeros(x.shape[:-1])

        shape = jax.ShapeDtypeStruct((), float)
        zero = jax.pure_callback(tally, shape, jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return standard(x + zero)

    result = mdq.quantise(mdq.Density(log_p, np.zeros(2)), 30, budget=12_000)
    assert result.check.ok and result.check.gradients < sum(rows) <= 12_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget must be at least 1"),
        ({"budget": 10**4, "kernel": K.IMQ(1.0)}, "limit steps"),
        ({"draws": np.zeros((500, 2))}, "distinct rows"),
        ({"draws": np.zeros((500, 3))}, "draws has shape"),
        ({"draws": banana_draws(500), "target": mdq.Normal([0, 0], 1.0)}, "for a Density"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mdq.quantise(**{"target": BANANA, "n": 10} | options)


@pytest.mark.slow
def test_warning_names_the_users_own_coordinates():
    def log_p(p):
        return standard(p["level"]) + standard(p["slope"])

    rng = np.random.default_rng(0)
    draws = {"level": rng.normal(size=2000), "slope": rng.normal(size=(2000, 2))}
    init = {"level": draws["level"][:50], "slope": draws["slope"][:50] + np.array([0, 2])}
    with pytest.warns(mdq.AccuracyWarning, match=r"means are off.* slope\[1\] \(\+"):
        mdq.quantise(log_p, init=init, draws=draws, steps=0)


def gamma_and_beta(p):
    return 2 * np.log(p["rate"]) - p["rate"] + np.sum(np.log(p["p"]) + 4 * np.log1p(-p["p"]))


def gamma_and_beta_score(p):
    return {"rate": 2 / p["rate"] - 1, "p": 1 / p["p"] - 4 / (1 - p["p"])}


@pytest.mark.slow
def test_model_outside_jax_with_bounds():
    position, bounds = {"rate": 1.0, "p": np.full(2, 0.5)}, (0, {"rate": np.inf, "p": 1})
    target = mdq.Density(gamma_and_beta, position, bounds=bounds, score=gamma_and_beta_score)
    result = mdq.quantise(pickle.loads(pickle.dumps(target)), 40, budget=20_000)
    assert result.points["rate"].mean() == pytest.approx(3, rel=0.01)
    np.testing.assert_allclose(result.points["p"].mean(axis=0), 2 / 7, rtol=0.01)
    again = mdq.ksd(result.points, target, kernel=result.kernel)
    assert again == pytest.approx(float(result.discrepancy))


def test_descent_on_a_model_outside_jax_follows_the_one_in_jax():
    options = {"init": banana_draws(10), "kernel": K.IMQ(1.0), "steps": 8}
    expected = mdq.quantise(BANANA, **options).points
    np.testing.assert_allclose(
        mdq.quantise(Counted().target, **options).points, expected, atol=1e-5
    )


@pytest.mark.slow
def test_model_that_raises_far_out_is_sampled():
    def log_p(x):
        if abs(x) > 8:
            raise RuntimeError("the solver gave up")
        return -special.gammaln(1.0) - x**2 / 2

    result = mdq.quantise(mdq.Density(log_p, 0.0, score=np.negative), 20, budget=10_000)
    assert result.check.ok and result.points.std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("log_p", "score", "message"),
    [
        (banana, lambda x: banana_score(x) * [1, -1], "not the gradient.* coordinate 1"),
        (banana, lambda x: np.zeros(3), r"score returned shape \(3,\)"),
        (lambda x: -(x**2), banana_score, "must return a scalar"),
        (lambda x: 1 // 0, banana_score, "by zero"),
    ],
)
def test_faulty_model_outside_jax_is_reported(log_p, score, message):
    with pytest.raises((ValueError, ZeroDivisionError), match=message):
        mdq.quantise(mdq.Density(log_p, np.zeros(2), score=score), 10)


def test_ctrl_c_stops_a_run():
    calls = iter(range(3000, -1, -1))

    def score(x):
        if not next(calls):
            raise KeyboardInterrupt
        return banana_score(x)

    with pytest.raises(KeyboardInterrupt):
        mdq.quantise(mdq.Density(banana, np.zeros(2), score=score), 100)


@pytest.mark.slow
def test_ode_with_only_a_reverse_adjoint():
    diffrax = pytest.importorskip("diffrax")

    def log_p(seen, rate):
        term, control = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.PIDController(1e-7, 1e-9)
        end = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 1, None, 1.0, args=rate, stepsize_controller=control
        ).ys[0]
        return standard((rate - 1) / 0.5) + standard((end - seen) / 0.05)

    grid = np.linspace(-1, 4, 5001)
    mass = special.softmax(-2 * (grid - 1) ** 2 - 200 * (np.exp(-grid) - 0.4) ** 2)
    target = mdq.Density(Partial(log_p, 0.4), 1.0)
    result = mdq.quantise(target, 20, budget=15_000)
    assert result.points.mean() == pytest.approx(mass @ grid, abs=0.003)
    textbook = mdq.quantise(target, init=result.points + 0.1, kernel=K.IMQ(0.2), steps=30)
    assert textbook.points.mean() == pytest.approx(mass @ grid, abs=0.01)
