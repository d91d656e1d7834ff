"""The weights of a sample, which must not be negative, from a result's, which may be."""

import numpy as np

from mdq._inputs.checks import as_weights
from mdq._inputs.digits import comparable
from mdq._statistics.tilting import positive_weights
from mdq.core._arguments import is_traced, outside_any_trace
from mdq.core._arrays import Numbers

UNIT_SUM = 1e-4  # Signed weights that miss a sum of one by more are a mistake, such as log weights.


def without_signs(x: Numbers, weights: Numbers | None) -> Numbers | None:
    """The weights; or, if they are signed and sum to one, positive ones with the same law."""
    if weights is None or is_traced(x, weights):
        return weights
    with outside_any_trace():
        checked = as_weights(weights, len(x))
        if checked.min() >= 0 or abs(checked.sum() - 1) > UNIT_SUM:
            return weights
        return np.asarray(positive_weights(comparable(x, None)[0], checked), float)
