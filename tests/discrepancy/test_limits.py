"""The measures refuse work that would take days, or all the memory."""

import numpy as np
import pytest

import mdq


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((4_000_000, 1), "the number of rows, in 1 column"),
        ((1, 1_000_001), "the number of columns"),
    ],
)
def test_a_measure_refuses_a_size_past_its_limit(shape, message):
    x = np.zeros(shape)
    for measure in (mdq.ksd, mdq.running_ksd):
        with pytest.raises(ValueError, match=f"{message}.* but {measure.__name__}'s limit is"):
            measure(x, scores=x)
    with pytest.raises(ValueError, match=f"{message}.* but mmd's limit is"):
        mdq.mmd(x[:1], x)
