import jax
import numpy as np
import optax
import pytest
from scipy.spatial.distance import cdist, pdist

import mdq
from mdq import kernels as K
from tests.reference import draws, imq_stein, standard

ONE_STEP = {"optimiser": optax.sgd(1.0), "steps": 1}


def field(x, length):
    gram = np.exp(-cdist(x, x, "sqeuclidean") / (2 * length**2))
    return (gram @ -x + (gram.sum(axis=1)[:, None] * x - gram @ x) / length**2) / len(x)


@pytest.mark.parametrize("kernel", [K.Gaussian(1.5), lambda x, y: K.Gaussian(1.5)(x, y)])
@pytest.mark.parametrize(("n", "d"), [(10, 2), (530, 7)])
def test_step_equals_the_dense_field(kernel, n, d):
    x = draws(n, d)
    result = mdq.svgd(standard, init=x, kernel=kernel, **ONE_STEP)
    np.testing.assert_allclose(result.points, x + field(x, 1.5), atol=1e-10)


def test_median_rule_sets_the_bandwidth():
    x = draws(11, 3)
    result = mdq.svgd(standard, init=x, kernel=K.Gaussian(0.5**0.5), median_rule=True, **ONE_STEP)
    length = np.median(pdist(x)) / np.sqrt(2 * np.log(11))
    np.testing.assert_allclose(result.points, x + field(x, length), atol=1e-10)


def test_defaults_fit_a_badly_scaled_normal():
    sd = np.array([1e-3, 1.0, 1e3])
    target = mdq.Normal(5 * sd, sd**2)
    result = mdq.svgd(target, 50)
    assert result.converged
    np.testing.assert_allclose(result.points.mean(axis=0) / sd, 5, atol=0.02)
    np.testing.assert_allclose(result.points.std(axis=0) / sd, 1, atol=0.06)
    assert mdq.ksd(result.points, target, kernel=result.kernel) == pytest.approx(
        float(result.discrepancy)
    )


def test_it_runs_under_jit_and_reports_ksd():
    x = draws(10, 2) + 3
    result = jax.jit(lambda x: mdq.svgd(standard, init=x, kernel=K.IMQ(1.0), steps=120))(x)
    end = np.asarray(result.points)
    expected = np.sqrt([imq_stein(x, -x).mean(), imq_stein(end, -end).mean()])
    assert result.history.shape == (4,) and expected[1] < expected[0] / 3
    np.testing.assert_allclose(result.history[::3], expected)


def test_line_search_and_targets_without_a_score_are_refused():
    with pytest.raises(ValueError, match="line search"):
        mdq.svgd(mdq.Normal(0, 1), 5, optimiser=optax.lbfgs())
    with pytest.raises(TypeError, match="needs a score"):
        mdq.svgd(mdq.Uniform(0, 1), 5)


WIDE = mdq.Normal(np.ones(3), 4.0)


@pytest.mark.parametrize(("centre", "width"), [(-4, 0), (-4, 1e-5), (-20, 0)])
def test_clump_far_from_the_target_opens_out(centre, width, float32):
    result = mdq.svgd(WIDE, init=centre + width * draws(60, 3))
    assert result.converged and result.history[-1] == result.discrepancy
    np.testing.assert_allclose(result.points.mean(axis=0), 1, atol=0.02)
    np.testing.assert_allclose(result.points.std(axis=0), 2, atol=0.1)


def test_runs_that_go_astray_warn():
    with pytest.warns(mdq.AccuracyWarning, match="diverged"):
        assert not mdq.svgd(WIDE, 60, optimiser=optax.noisy_sgd(0.1, key=0)).converged
    with pytest.warns(mdq.AccuracyWarning, match="clump"):
        mdq.svgd(standard, init=1e-9 * draws(10, 2), kernel=K.IMQ(1.0), optimiser=optax.sgd(1e-3))


def test_history_ends_on_the_last_points_whatever_the_step_limit():
    x = draws(10, 2) + 3
    for steps, records in [(0, 1), (7, 2), (50, 2), (51, 3)]:
        result = mdq.svgd(standard, init=x, kernel=K.IMQ(1.0), steps=steps)
        end = np.asarray(result.points)
        assert len(result.history) == records
        assert result.history[-1] == pytest.approx(np.sqrt(imq_stein(end, -end).mean()))


def test_optimisers_own_type_error_is_not_disguised():
    def update(*_):
        raise TypeError("a fault of its own")

    broken = optax.GradientTransformation(lambda _: (), update)
    with pytest.raises(TypeError, match="a fault of its own"):
        mdq.svgd(standard, init=draws(10, 2), kernel=K.IMQ(1.0), optimiser=broken)


@pytest.mark.parametrize("chained", [False, True])
def test_lookahead_pulls_back_to_its_slow_copy(chained):
    x, optimiser = draws(10, 2), optax.lookahead(optax.sgd(1.0), 2, 0.25)
    optimiser = optax.chain(optax.identity(), optimiser) if chained else optimiser
    result = mdq.svgd(standard, init=x, kernel=K.Gaussian(1.5), optimiser=optimiser, steps=2)
    fast = x + field(x, 1.5)
    np.testing.assert_allclose(result.points, x + 0.25 * (fast + field(fast, 1.5) - x), atol=1e-10)
