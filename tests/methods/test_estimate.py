import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special, stats

import mdq
from mdq import kernels


def draws(n=200, d=2, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d))


def chain(n, correlation, seed, d=2):
    shocks = draws(n, d, seed)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks, axis=0)


def integrands(x):
    return np.column_stack([np.cos(x[:, 0]) + np.sin(x[:, 1]), np.exp(x[:, 0] / 2), x[:, 1] > 0.5])


TRUTH = np.array([np.exp(-0.5), np.exp(0.125), special.ndtr(-0.5)])


@pytest.mark.parametrize("n", [7, 200, 3000])
def test_quadratics_are_exact_under_a_normal_even_from_biased_draws(n):
    mean, cov = np.array([1.0, -300.0]), np.array([[2.0, 60.0], [60.0, 1e4]])
    x = mean + [0.5, 20] + draws(n) * [2, 70]
    values = np.column_stack([x, x[:, 0] * x[:, 1], x[:, 1] ** 2])
    value, error = mdq.estimate(values, x, scores=-(x - mean) @ np.linalg.inv(cov))
    exact = np.array([1, -300, 60 - 300, 1e4 + 300**2])
    np.testing.assert_allclose(value, exact, rtol=1e-10)
    assert (error < 1e-8 * abs(exact)).all()


@pytest.mark.slow
def test_the_order_is_the_degree_that_is_exact():
    x = draws(3000)
    f = x[:, 0] ** 4 + x[:, 0] ** 2 * x[:, 1] ** 2 + x[:, 1] ** 3
    assert mdq.estimate(f, x, scores=-x, order=4).value == pytest.approx(4, abs=1e-10)
    assert mdq.estimate(f, x, scores=-x, order=3).error > 0.01
    value, error = mdq.estimate(x[:, 0], x, scores=-x, order=0)
    assert value == pytest.approx(x[:, 0].mean())
    assert error == pytest.approx(stats.sem(x[:, 0]), rel=0.2)


@pytest.mark.slow
def test_a_given_kernel_gives_the_textbook_estimate():
    x = draws(40) * [1, 2] + 1
    s, f, (u, v) = -(x**3) / 4, np.sin(x).sum(axis=1), x.T
    gap = x[:, None] - x
    q = 1 + (gap**2).sum(-1)
    crossed = (gap * (s[:, None] - s)).sum(-1)
    gram = s @ s.T * q**-0.5 + (crossed + 2) * q**-1.5 - 3 * (q - 1) * q**-2.5
    phi = np.c_[np.ones(40), s, 1 + x * s, u * s[:, 1] + v * s[:, 0]]
    for order, columns in enumerate([1, 3, 6]):
        solved = np.linalg.solve(gram, phi[:, :columns])
        weights = solved @ np.linalg.inv(phi[:, :columns].T @ solved)[0]
        found = mdq.estimate(f, x, scores=s, kernel=kernels.IMQ(1.0), order=order)
        assert found.value == pytest.approx(weights @ f, rel=1e-7)


@pytest.mark.parametrize(("n", "correlation"), [(200, 0), (6000, 0.95)])
@pytest.mark.slow
def test_the_error_is_honest_and_the_gain_is_large(n, correlation):
    samples = [chain(n, correlation, seed) for seed in range(100)]
    found = np.array([mdq.estimate(integrands(x), x, scores=-x) for x in samples])
    real, error = abs(found[:, 0] - TRUTH), found[:, 1]
    assert ((real < 2 * error).mean(axis=0) >= 0.9).all()
    assert (np.median(error, axis=0) < 4 * np.median(real, axis=0)).all()
    plain = np.array([integrands(x).mean(axis=0) for x in samples]) - TRUTH
    gain = (plain**2).mean(axis=0) / (real**2).mean(axis=0)
    assert (gain > ([100, 100, 2] if n < 1000 else [3, 10, 1.2])).all()


@pytest.mark.slow
def test_near_neighbours_in_a_short_chain_do_not_shrink_the_error():
    samples = [chain(300, 0.5, seed) for seed in range(30)]
    found = np.array([mdq.estimate(integrands(x), x, scores=-x) for x in samples])
    assert np.mean(abs(found[:, 0] - TRUTH) < 2 * found[:, 1]) >= 0.9


@pytest.mark.slow
def test_repeated_rows_count_once_and_noise_is_not_fitted():
    x = draws()
    rows = np.repeat(np.arange(200), np.random.default_rng(1).integers(1, 6, 200))
    x, noise = x[rows], np.random.default_rng(2).normal(size=len(rows))
    value, error = mdq.estimate(np.cos(x[:, :1]) + np.c_[0 * noise, noise], x, scores=-x)
    assert (abs(value - np.exp(-0.5)) < 2 * error).all()
    assert error[0] < 1e-3
    assert error[1] == pytest.approx(len(x) ** -0.5, rel=0.6)


def test_float32_loses_nothing_when_scores_are_given(float32):
    x = draws()
    value, error = mdq.estimate(np.cos(x[:, 0]), x + 1e6, scores=-x)
    assert abs(value - np.exp(-0.5)) < 2 * error < 1e-3


@pytest.mark.slow
def test_a_point_set_gets_an_honest_error():
    target = mdq.Density(lambda x: -jnp.sum(x**2) / 2, np.zeros(2))
    picks = mdq.thin(draws(2000), 60)
    value, error = mdq.estimate(integrands(picks.points), picks, target)
    assert (abs(value - TRUTH) < 2 * error).all()
    assert (error < [0.01, 0.01, 0.06]).all()


def test_bounds_chains_and_dicts():
    rate = np.random.default_rng(0).exponential(size=(4, 50))
    target = mdq.Density(lambda p: -p["rate"], {"rate": 1.0}, bounds=(0, np.inf))
    value, error = mdq.estimate(
        {"mean": rate, "both": rate[..., None] ** [1, 0.5]}, {"rate": rate}, target
    )
    assert abs(value["mean"] - 1) < 2 * error["mean"] < 1e-3
    assert (abs(value["both"] - [1, special.gamma(1.5)]) < 2 * error["both"]).all()
    x = draws()
    flat = mdq.estimate(x[:, 0] ** 3, x, mdq.Normal([0, 0], 1.0))
    x = x.reshape(4, 50, 2)
    assert mdq.estimate(x[..., 0] ** 3, x, scores=-x, chains=True) == pytest.approx(flat, rel=1e-3)
    with pytest.raises(ValueError, match=r"values has shape \(50, 4\)"):
        mdq.estimate(x[..., 0].T, x, scores=-x, chains=True)


@pytest.mark.slow
def test_few_rows_and_constant_columns():
    x = draws(12, 30)
    value, error = mdq.estimate(x[:, 0], x, scores=-x)
    assert value == pytest.approx(x[:, 0].mean())
    assert 1 < error / stats.sem(x[:, 0]) < 2
    x = np.c_[draws(), np.zeros(200)]
    value, error = mdq.estimate(np.c_[np.cos(x[:, 0]), np.full(200, 7.0)], x, scores=-x)
    assert value == pytest.approx([np.exp(-0.5), 7], abs=1e-3)
    assert error.max() < 1e-3
    with pytest.warns(mdq.AccuracyWarning, match="only one distinct row"):
        assert mdq.estimate([2, 2], [0, 0], scores=[0, 0]) == (2, np.inf)


@pytest.mark.parametrize(
    ("law", "score"),
    [
        (stats.halfnorm, np.negative),
        (stats.expon, lambda x: 0 * x - 1),
        (stats.uniform, np.zeros_like),
    ],
)
def test_an_undeclared_bound_is_noticed(law, score):
    x = law.rvs(size=200, random_state=0)
    with pytest.warns(mdq.AccuracyWarning, match="coordinate 0 of the points stops at 0.0"):
        mdq.estimate(x, x, scores=score(x))


@pytest.mark.slow
def test_a_chain_too_short_and_a_kernel_left_out_are_reported():
    x = chain(200, 0.98, 0)
    with pytest.warns(mdq.AccuracyWarning, match="independent draws"):
        mdq.estimate(x, x, scores=-x)
    x = draws(2001)
    with pytest.warns(mdq.AccuracyWarning, match="kernel is not used"):
        mdq.estimate(x, x, scores=-x, kernel=kernels.IMQ(1.0))


def test_bad_input_is_refused():
    x = draws(20)
    f = np.where(np.arange(20) == 7, np.nan, 1)
    with pytest.raises(ValueError, match="values must be finite, but row 7"):
        mdq.estimate(f, x, scores=-x)
    with pytest.raises(ValueError, match="there are 20 points"):
        mdq.estimate(f[:5], x, scores=-x)
    with pytest.raises(ValueError, match="both missing"):
        mdq.estimate(x, x)
    with pytest.raises(TypeError, match="needs a score"):
        mdq.estimate(x, x, mdq.Uniform([-9, -9], 9))
    with pytest.raises(TypeError, match="values is a function"):
        mdq.estimate(np.sin, x, scores=-x)
    with pytest.raises(ValueError, match="order must be at least 0"):
        mdq.estimate(x, x, scores=-x, order=-1)
    with pytest.raises(ValueError, match="not differentiable"):
        mdq.estimate(x, x, scores=-x, kernel=kernels.Energy())
    with pytest.raises(ValueError, match="not finite at row 1"):
        mdq.estimate([1, 2, 3], [1, -1, 2], jnp.log)


def test_scores_from_float32_put_a_floor_under_the_error():
    x = draws()
    value, error = mdq.estimate(x[:, 0] ** 2, x, scores=-x.astype(np.float32))
    assert abs(value - 1) < error
    assert 1e-7 < error < 1e-5


@pytest.mark.slow
def test_under_jit_and_vmap_it_is_the_same_and_bad_values_give_nan():
    x = np.stack([draws(), np.repeat(draws(100), 2, axis=0), draws()])
    f = np.cos(x[..., 0])
    f[2, 5] = np.nan
    found = jax.jit(jax.vmap(lambda f, x: mdq.estimate(f, x, scores=-x)))(f, x)
    eager = mdq.estimate(f[0], x[0], scores=-x[0])
    assert isinstance(eager.value, np.float64)
    assert found.value[0] == pytest.approx(eager.value, abs=eager.error / 20)
    assert (abs(found.value - np.exp(-0.5)) < 2 * found.error)[:2].all() and found.error[1] < 0.01
    assert np.isnan(found.value[2]) and np.isnan(found.error[2])


@pytest.mark.slow
def test_under_jit_in_float32_the_error_is_honest(float32):
    x = np.stack([draws(seed=seed) for seed in range(30)])
    run = jax.jit(jax.vmap(lambda f, x: mdq.estimate(f, x, scores=-x)))
    value, error = run(np.stack([np.c_[integrands(a), a[:, 0] ** 2] for a in x]), x)
    assert (np.mean(abs(value - np.r_[TRUTH, 1]) < 2 * error, axis=0) >= 0.9).all()
    assert (np.median(error, axis=0) < [0.005, 0.005, 0.03, 1e-4]).all()


@pytest.mark.slow
@pytest.mark.parametrize("moving", [False, True])
def test_the_derivative_is_that_of_the_expectation(moving):
    def expectations(mean, sd):
        x = mean + sd * draws() if moving else draws()
        values = jnp.column_stack([jnp.cos(x[:, 0]), x[:, 1] ** 2, sd * x[:, 0] ** 2])
        return mdq.estimate(values, x, lambda z: -jnp.sum(((z - mean) / sd) ** 2) / 2).value

    found = jax.jacrev(expectations, (0, 1))(0.0, 1.0)
    np.testing.assert_allclose(found, [[0, 0, 0], [-np.exp(-0.5), 2, 3]], atol=0.01)


@pytest.mark.slow
def test_what_a_fit_leaves_has_its_derivative_too():
    x = draws(3000)

    def chance(mean):
        return mdq.estimate(x[:, 0] > 0, x, mdq.Normal(mean * jnp.ones(2), 1.0), order=0).value

    assert jax.jit(jax.grad(chance))(0.0) == pytest.approx(stats.norm.pdf(0), rel=0.15)


@pytest.mark.slow
def test_derivatives_that_would_be_wrong_are_refused():
    x = draws()
    with pytest.raises(TypeError, match="pass the log-density as target"):
        jax.grad(lambda mean: mdq.estimate(x[:, 0], x, scores=mean - x).value)(0.0)
    with pytest.raises(TypeError, match="error has no derivative"):
        jax.grad(lambda a: mdq.estimate(a * x[:, 0], x, scores=-x).error)(1.0)


def test_broken_scores_give_a_warning_and_the_plain_mean():
    x = draws()
    with pytest.warns(mdq.AccuracyWarning, match="plain mean is returned.*wrong sign"):
        value, error = mdq.estimate(x[:, 0] ** 2, x, scores=x)
    assert value == pytest.approx(np.mean(x[:, 0] ** 2)) and abs(value - 1) < 2 * error


@pytest.mark.slow
def test_biased_draws_unseen_events_and_heavy_tails_widen_the_error():
    x = 0.3 + 1.3 * draws(3000)
    value, error = mdq.estimate(np.cos(x[:, 0]), x, scores=-x)
    assert 0.02 < abs(value - np.exp(-0.5)) < 2 * error < 0.5
    x = draws()
    assert mdq.estimate(x[:, 0] > 3.5, x, scores=-x) == pytest.approx((0, 1.5 / 200), abs=0.003)
    samples = np.random.default_rng(0).standard_t(3, (20, 200, 2))
    found = np.array([mdq.estimate(t[:, 0] ** 2, t, scores=-4 * t / (3 + t**2)) for t in samples])
    assert np.mean(abs(found[:, 0] - 3) < 2 * found[:, 1]) >= 0.85
    with pytest.warns(mdq.AccuracyWarning, match="mean may not exist"):
        mdq.estimate(1 / x[:, 0] ** 4, x, scores=-x)


def test_weights_that_come_with_the_draws_are_used():
    pandas = pytest.importorskip("pandas")
    x = 1.5 * draws(3000)
    weights = np.exp(-np.sum(x**2, axis=1) * (1 - 1 / 1.5**2) / 2)
    table = pandas.DataFrame({"a": x[:, 0], "b": x[:, 1], ".weight": weights})
    value, error = mdq.estimate(np.cos(x[:, 0]), table, scores=-x)
    assert abs(value - np.exp(-0.5)) < 2 * error < 0.02


@pytest.mark.slow
def test_on_placed_points_it_is_never_much_worse_than_their_own_mean():
    target = mdq.Normal(np.zeros(8), 1.0)
    result = mdq.quantise(target, 100)
    u = np.asarray(result.points) @ np.linalg.qr(draws(8, 8))[0]
    values = np.c_[np.cos(2 * u), u**3, u > 0.5]
    truth = np.repeat([np.exp(-2), 0, special.ndtr(-0.5)], 8)
    value, error = mdq.estimate(values, result, target)
    assert (abs(value - truth) <= 1.2 * abs(values.mean(axis=0) - truth) + 1e-9).all()
    assert (abs(value - truth) < 2 * error).all()
    assert mdq.estimate(u[:, 0], result) == mdq.summarise(u[:, 0], result).mean
