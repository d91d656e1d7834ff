"""What the measures do at the door: their limits, and targets that are given as laws."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mdq


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((4_000_000, 1), "the number of rows, in 1 column"),
        ((1, 1_000_001), "the number of columns"),
    ],
)
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator has higher limits")
def test_a_measure_refuses_a_size_past_its_limit(shape, message):
    x = np.zeros(shape)
    for measure in (mdq.ksd, mdq.running_ksd):
        with pytest.raises(ValueError, match=f"{message}.* but {measure.__name__}'s limit is"):
            measure(x, scores=x)
    with pytest.raises(ValueError, match=f"{message}.* but mmd's limit is"):
        mdq.mmd(x[:1], x)


def test_marginals_are_measured_in_normal_scores_and_only_by_mmd():
    z, weights = np.random.default_rng(0).normal(size=(12, 2)), np.arange(12) / 66
    laws = {"a": stats.norm(1, 2), "b": stats.lognorm(1)}
    table = pd.DataFrame({"b": np.exp(z[:, 1]), "a": 1 + 2 * z[:, 0], ".weight": 3 * weights})
    expected = float(mdq.mmd(z, mdq.Normal([0, 0], 1.0), weights=weights))
    assert mdq.mmd(table, laws) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(TypeError, match="Marginals work only with quantise, mmd"):
        mdq.witness(table, laws)
