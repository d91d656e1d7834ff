"""An imported model holds its own copy of the data, and new data reuse its compiled code."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions

MU = np.linspace(-1, 2, 30)


def normal_mean(y, sd=1.0):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()), sd), obs=y)


def score(y, sd=1.0):
    return (np.sum(y) - np.size(y) * MU) / sd**2 - MU


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray])
def test_data_that_change_after_the_import_do_not_change_the_target(tolerance, check_scores, form):
    y = np.linspace(0, 1, 64, dtype=jnp.result_type(float))
    expected, held = score(y), form(y)
    targets = mdq.from_numpyro(normal_mean, (held,)), mdq.from_numpyro(lambda: normal_mean(held))
    y *= 10
    for target in targets:
        check_scores(target, {"mu": MU}, MU, expected, tolerance)


def test_new_data_compile_nothing_and_give_their_own_answer(compilations):
    def regression(y, group, shift):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        p = numpyro.sample("p", dist.Beta(2.0, 2.0))
        numpyro.sample("heads", dist.Binomial(10, p), obs=shift)
        with numpyro.plate("groups", len(np.unique(group))):  # NumPy could not take a tracer.
            numpyro.sample("y", dist.Poisson(rate), obs=np.bincount(group, y).astype(int))

    def distance(y, heads):
        target = mdq.from_numpyro(regression, (np.array(y), np.array([0, 1, 1]), heads))
        return mdq.ksd({"p": p, "rate": np.exp(MU)}, target)

    p = np.linspace(0.1, 0.9, 30)
    distance([1, 2, 3], 7)
    assert compilations
    compilations.clear()
    found = distance([5, 0, 9], 1)
    assert not compilations
    # By hand: p is Beta(3, 11) and the rate is Gamma(16, 3).
    z, scores = np.c_[np.log(p / (1 - p)), MU], np.c_[3 - 14 * p, 16 - 3 * np.exp(MU)]
    assert found == pytest.approx(mdq.ksd(z, scores=scores))


def test_a_model_that_reads_changed_variables_is_not_taken_for_the_old_one(check_scores):
    def model():
        def step(_, y):
            return None, numpyro.sample("y", dist.Normal(mu, sd), obs=y)

        mu = numpyro.sample("mu", dist.Normal())
        scan(step, None, y)

    from numpyro.contrib.control_flow import scan

    for y, sd in [(np.arange(3.0), 1.0), (np.ones(3), 1.0), (np.ones(3), 2.0)]:
        check_scores(mdq.from_numpyro(model), {"mu": MU}, MU, score(y, sd))


def test_a_changed_custom_derivative_is_not_taken_for_the_old_one(check_scores):
    def model(slope):
        f = jax.custom_jvp(lambda x: x)
        f.defjvps(lambda tangent, *_: slope * tangent)
        numpyro.factor("f", f(numpyro.sample("mu", dist.Normal())))

    for slope in (3.0, 1.0):
        check_scores(mdq.from_numpyro(model, (slope,)), {"mu": MU}, MU, slope - MU)


def test_data_are_prepared_in_float64_whatever_the_precision(float32, check_scores):
    times = 1.7e9 + np.arange(3.0)
    target = mdq.from_numpyro(lambda t: normal_mean(t - t.min()), (times,))
    check_scores(target, {"mu": MU}, MU, score(np.arange(3.0)), 1e-4)


def test_a_target_follows_a_later_change_of_precision(check_scores):
    with jax.enable_x64(False):
        targets = {y: mdq.from_numpyro(normal_mean, (np.full(3, y),)) for y in (0.1, 0.7)}
    for y, target in targets.items():
        check_scores(target, {"mu": MU}, MU, score(np.full(3, y)), 1e-10)


def test_a_target_can_be_sent_to_another_process(check_scores):
    y = np.arange(3.0)
    target = mdq.from_numpyro(normal_mean, (y,))
    y *= 10
    copy = pickle.loads(pytest.importorskip("cloudpickle").dumps(target))
    check_scores(copy, {"mu": MU}, MU, score(np.arange(3.0)))
