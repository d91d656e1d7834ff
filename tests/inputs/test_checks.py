"""The door's ways to read values, which a transform hides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mdq._inputs.checks import if_concrete, in_float64
from mdq._inputs.columns import find

NAMES = ["mu", "theta[a]", "theta[b]"]


def test_values_are_inspected_only_outside_a_transform():
    seen = []
    jax.eval_shape(lambda x: if_concrete(seen.append, x), 1.0)
    assert not seen and if_concrete(float, np.ones(())) == 1


def test_an_eager_call_gets_float64_on_the_host_and_a_traced_one_the_precision_of_jax():
    with jax.enable_x64(False):
        eager = in_float64(jnp.asarray, np.array(0.1))
        traced = jax.eval_shape(lambda: in_float64(jnp.asarray, np.array(0.1)))
    assert isinstance(eager, np.ndarray) and eager.item() == 0.1 and traced.dtype == np.float32


def test_a_coordinate_is_found_by_name_variable_number_or_alias():
    assert find(["theta", 0], NAMES, "columns", 3) == {"theta": [1, 2], 0: [0]}
    assert find(np.array([-1]), NAMES, "columns", 3) == {-1: [2]}
    assert find("theta[0]", NAMES, "columns", 3, ["mu", "theta[0]", "theta[1]"]) == {
        "theta[0]": [1]
    }


@pytest.mark.parametrize("wanted", [[], ["mu", 0], ["mu", "theta"]])
def test_too_few_or_too_many_coordinates_or_one_twice_are_refused(wanted):
    with pytest.raises(ValueError, match="columns must name 1 to 2 coordinates, each once"):
        find(wanted, NAMES, "columns", 2)
