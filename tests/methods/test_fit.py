"""The default fit: nonlinear functions, samples, kept points, columns, and tracing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.spatial.distance import cdist

import mdq
from benchmarks import families
from mdq._fitting.centring import FOR_NORMAL
from mdq._fitting.matched import Coordinates, MatchedK0
from tests.reference import compilations, draws, standard

NORMAL = mdq.Normal(np.zeros(3), 1.0)


def test_objective_is_the_dense_mmd_of_its_gaussians():
    z, costs = draws(7, 3), FOR_NORMAL._replace(moments=(0.0,))

    def squared_mmd(x, length):
        d, v = x.shape[1], length**2
        means = (v / (v + 1)) ** (d / 2) * np.exp(-np.sum(x**2, axis=1) / (2 * v + 2))
        own = np.exp(-cdist(x, x, "sqeuclidean") / (2 * v))
        return own.mean() - 2 * means.mean() + (v / (v + 2)) ** (d / 2)

    expected = sum(c * squared_mmd(z, 3**0.5 * k) for c, k in [(900, 2), (30, 1), (1, 0.5)])
    expected += sum(0.1 * squared_mmd(x, 0.3) + squared_mmd(x, 1) for x in z.T[:, :, None])
    value = jax.jit(
        lambda z: mdq.core.squared_discrepancy(MatchedK0.of_normal(costs, 3), Coordinates(z, z))
    )
    assert value(z) == pytest.approx(expected, rel=1e-4)


def test_normal_beats_sobol_on_every_family(tolerance):
    found = families.ratios([mdq.quantise(NORMAL, 100, key=key).points for key in range(2)])
    assert families.geometric_mean(found) < 0.13 and found.max() < 1.05


@pytest.mark.parametrize(("verb", "name"), [(mdq.quantise, "keep"), (mdq.greedy, "init")])
def test_kept_points_come_first_and_new_ones_improve_them(verb, name):
    firsts = [mdq.quantise(NORMAL, 100, key=key).points for key in range(4)]
    more = [verb(NORMAL, 50, **{name: first}).points for first in firsts]
    np.testing.assert_array_equal(np.array(more)[:, :100], firsts)
    gain = families.pooled(more) / families.pooled(firsts)
    assert more[0].shape == (150, 3) and families.geometric_mean(gain) < 0.95


def test_columns_of_a_known_target_are_its_marginal():
    target = mdq.Normal(np.arange(5.0), np.arange(1.0, 6) ** 2)
    result = mdq.quantise(target, 100, columns=[4, "x[0]", -3])
    np.testing.assert_allclose(result.points.mean(axis=0), [4, 0, 2], atol=0.005)
    np.testing.assert_allclose(result.points.std(axis=0), [5, 1, 3], rtol=0.005)
    assert list(result.to_frame().columns[:3]) == ["x[4]", "x[0]", "x[2]"]
    for columns, message in [([5], "5 coordinates"), (["y"], "only 'x"), ([0, 0], "once")]:
        with pytest.raises(ValueError, match=message):
            mdq.quantise(target, 10, columns=columns)


@pytest.mark.slow
def test_points_of_a_sample_keep_its_range_and_its_whole_numbers():
    rng = np.random.default_rng(3)
    x = np.c_[rng.gamma(0.3, size=1500), rng.beta(0.5, 0.5, 1500), rng.poisson(2, 1500)]
    points = np.asarray(mdq.quantise(mdq.Empirical(x), 50).points)
    assert (points >= x.min(axis=0)).all() and (points <= x.max(axis=0)).all()
    assert (points[:, 2] % 1 == 0).all()
    assert (abs(points.mean(axis=0) - x.mean(axis=0)) < 0.04 * x.std(axis=0)).all()


def test_shares_of_a_whole_still_sum_to_one():
    x = np.random.default_rng(4).dirichlet([1, 2, 0.5], 1500)
    points = np.asarray(mdq.quantise(mdq.Empirical(x), 50).points)
    np.testing.assert_allclose(points.sum(axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(points.mean(axis=0), x.mean(axis=0), atol=0.004)


def lognormal(x):
    return standard(jnp.log(x) / 1.5) - jnp.log(x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mdq.AccuracyWarning")
def test_one_excursion_of_a_chain_drags_no_point_out():
    x = np.exp(1.5 * draws(4000))
    usual = x.max()
    x[1000:1008] = 5000 + np.arange(8)
    points = mdq.quantise(mdq.Density(lognormal, 1.0, bounds=(0, np.inf)), 100, draws=x).points
    assert points.max() < min(usual, 250) and points.mean() < 4


def test_absurd_sizes_are_refused():
    for d, n in [(2, 10**9), (10**5, 100), (15_000, 1000)]:
        with pytest.raises(ValueError, match="limit is"):
            mdq.quantise(mdq.Density(standard, np.zeros(d)), n)


@pytest.mark.slow
def test_box_and_mixture_serve_smooth_functions():
    box, truth = mdq.Uniform(np.zeros(3), 1), (np.e - 1) ** 3
    default, even = (
        abs(np.exp(mdq.quantise(box, 64, kernel=k, steps=1000).points.sum(axis=1)).mean() - truth)
        for k in (None, mdq.kernels.CentredL2())
    )
    assert default < 0.6 * even
    target = mdq.Mixture([mdq.Normal([3, 3], 0.25), mdq.Normal([0, 0], 1.0)], [3, 7])
    points = mdq.quantise(target, 50).points
    np.testing.assert_allclose(points.var(axis=0), target.moments()[1], rtol=0.008)


@pytest.mark.slow
def test_defaults_run_under_jit_and_vmap_with_traced_keys_and_parameters():
    def means(key, centre):
        normal = mdq.Normal(centre, jnp.array([[1, 0.5], [0.5, 1]]))
        sphere = mdq.Sphere(2, lambda x: 4 * x @ centre)
        calls = (mdq.quantise, normal), (mdq.greedy, normal), (mdq.svgd, normal)
        found = [verb(target, 20, key=key).points.mean(axis=0) for verb, target in calls]
        return jnp.stack(found), mdq.quantise(sphere, 20, key=key).points.mean(axis=0)

    centres = np.array([[0.0, 1], [-1, 0], [np.nan, 0]])
    flat, round_ = jax.jit(jax.vmap(means))(jax.random.split(jax.random.key(0), 3), centres)
    np.testing.assert_allclose(flat[:2] - centres[:2, None], 0, atol=0.08)
    np.testing.assert_allclose(round_[:2], 0.8635 * centres[:2], atol=0.02)  # I₁(4) / I₀(4)
    assert np.isnan(flat[2]).all() and np.isnan(round_[2]).all()


def rate_and_levels(centre, p):
    return 2 * jnp.log(p["rate"]) - p["rate"] + standard(p["level"] - centre)


def model_and_draws(centre):
    position, low = {"rate": 1.0, "level": np.zeros(2)}, {"rate": 0, "level": -np.inf}
    run = {"rate": np.random.default_rng(5).gamma(3, size=4000), "level": centre + draws(4000, 2)}
    return mdq.Density(Partial(rate_and_levels, centre), position, bounds=(low, np.inf)), run


@pytest.mark.slow
def test_columns_and_keep_on_a_posterior():
    target, run = model_and_draws(1.0)
    some = mdq.quantise(target, 30, draws=run, columns=["rate", "level[1]"])
    assert some.check.ok and set(some.points) == {"rate", "level[1]"}
    assert some.points["rate"].mean() == pytest.approx(run["rate"].mean(), abs=0.02)
    kept = {name: rows[:10] for name, rows in run.items()}
    more = mdq.quantise(target, 30, draws=run, keep=kept)
    np.testing.assert_array_equal(more.points["rate"][:10], kept["rate"])
    assert more.check.ok and more.check.mean_error < 0.01


@pytest.mark.slow
def test_columns_that_fail_their_check_have_not_converged():
    target, run = model_and_draws(1.0)
    with pytest.warns(mdq.AccuracyWarning, match="Stein's identity"):
        some = mdq.quantise(
            target, 30, draws=run | {"level": run["level"] + 1}, columns=["rate", "level[1]"]
        )
    assert not some.check.ok and not some.converged


@pytest.mark.slow
def test_traced_result_carries_its_check_and_exports_with_no_callback():
    def job(centre):
        target, run = model_and_draws(centre)
        result = mdq.quantise(target, 30, draws=run)
        return result.points["level"].mean(axis=0), result.check.ok

    compiled = jax.jit(job)
    compiled(0.0)
    with compilations() as seen:
        (mean, ok), (bad, bad_ok) = compiled(2.0), compiled(np.nan)
    assert ok and not bad_ok and np.isnan(bad).all() and not seen
    np.testing.assert_allclose(mean, 2 + draws(4000, 2).mean(axis=0), atol=0.01)
    exported = jax.export.export(compiled, platforms=["cuda", "tpu"])(0.0)
    assert "_python_" not in exported.mlir_module()
