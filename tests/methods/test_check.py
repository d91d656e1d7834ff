import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.stats import qmc

import mdq

RNG = np.random.default_rng(3)
DRAWS = RNG.normal(size=(4000, 3))
EVEN = stats.norm.ppf(qmc.Sobol(3, rng=1).random(128))


def test_figures_follow_their_definitions():
    draws = np.exp(DRAWS[:1500] @ [[1, 0.8, 0], [0, 0.6, 0], [0, 0, 2]])
    points, w = 1.2 * draws[:40] ** 0.8, np.linspace(1, 2, 40) / 60
    levels = (np.arange(1500) + 0.5) / 1500
    z, y = (
        stats.norm.ppf([np.interp(a[:, j], np.sort(draws[:, j]), levels) for j in range(3)]).T
        for a in (points, draws)
    )
    found = mdq.check(points, draws, weights=w)
    assert found.mean_error == pytest.approx(np.sqrt(np.mean((w @ z) ** 2)), rel=1e-3)
    sds = np.sqrt(w @ (z - w @ z) ** 2) / y.std(axis=0)
    assert found.sd_error == pytest.approx(abs(sds - 1).max(), rel=1e-3)

    def apart(a, b):
        return cdist(a, b, "mahalanobis", VI=np.linalg.inv(np.cov(y.T)))

    within = apart(y, y).mean()
    energy = 2 * w @ apart(z, y).mean(axis=1) - w @ apart(z, z) @ w - within
    assert found.energy == pytest.approx(40 * energy / within, rel=2e-3)


def test_random_draws_score_one_and_nearly_always_pass():
    draws = RNG.standard_cauchy((12_000, 3))
    found = [mdq.check(RNG.standard_cauchy((50, 3)), draws[:2000]) for _ in range(60)]
    assert np.mean([c.energy for c in found]) == pytest.approx(1, abs=0.2)
    assert np.mean([c.mean_error**2 for c in found]) == pytest.approx(1 / 50, rel=0.3)
    assert sum(c.ok for c in found) >= 55
    assert mdq.check(stats.cauchy.ppf(stats.norm.cdf(EVEN)), draws).energy < 0.3


@pytest.mark.parametrize(
    ("points", "fault"),
    [
        (EVEN + np.array([0, 0.5, 0]), r"means are off.* x[1] (+0.5"),
        (EVEN * [1, 1, 0.6], r"sds are off for x[2] (-40%)"),
        (EVEN[:, [0, 0, 0]], "energy distance"),
    ],
)
def test_each_kind_of_fault_fails_and_is_named(points, fault):
    found = mdq.check(points, DRAWS)
    assert mdq.check(EVEN, DRAWS).ok and not found.ok
    assert all(part in repr(found) for part in fault.split(".*"))


def test_allowance_grows_with_few_points_and_few_draws():
    assert mdq.check(np.zeros((1, 3)), DRAWS).ok
    assert all(mdq.check(EVEN, part).ok for part in DRAWS.reshape(50, 80, 3))


def test_sorted_draws_still_judge():
    grid = stats.norm.ppf((np.arange(5000) + 0.5) / 5000)
    assert mdq.check(EVEN[:, 0], grid).ok and not mdq.check(EVEN[:, 0] + 0.5, grid).ok


def test_chains_are_matched_by_name_and_diagnosed():
    chains = DRAWS.reshape(4, 1000, 3)
    points = {"b": EVEN[:, 1:], "a": 5 + EVEN[:, 0]}
    found = mdq.check(points, {"a": 5 + chains[..., 0], "b": chains[..., 1:]})
    assert found.ok and found.r_hat < 1.01 and found.ess > 3000
    assert found.divergences is found.gradients is mdq.check(EVEN, DRAWS).r_hat is None
    apart = chains + np.array([-1, 1, 0, 0])[:, None, None] * [0, 0, 1]
    assert "R-hat is high for x[2]" in repr(mdq.check(EVEN * [1, 1, 1.22], apart))


def test_a_result_brings_its_weights_and_a_constant_column_is_compared():
    result = mdq.reweight(1.5 * EVEN + 0.5, mdq.Normal(np.zeros(3), 1.0), constraint="simplex")
    assert mdq.check(result, DRAWS).mean_error < 0.1 < mdq.check(result.points, DRAWS).mean_error
    assert mdq.check(EVEN * [1, 1, 0], DRAWS * [1, 1, 0]).ok
    assert not mdq.check(EVEN, DRAWS * [1, 1, 0]).ok


@pytest.mark.parametrize(
    ("points", "draws", "message"),
    [
        (EVEN, DRAWS[:, :2], "draws has shape"),
        (EVEN, DRAWS[:5], "too few"),
        (EVEN, np.where(np.arange(4000)[:, None] == 7, np.nan, DRAWS), "draws .* row 7"),
    ],
)
def test_bad_input_is_named(points, draws, message):
    with pytest.raises(ValueError, match=message):
        mdq.check(points, draws)
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda x: mdq.check(x, DRAWS))(EVEN)
