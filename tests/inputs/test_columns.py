"""Coordinates as a user names them."""

import numpy as np
import pytest

from mdq._inputs.columns import find_columns

NAMES = ["mu", "theta[a]", "theta[b]"]


def test_a_coordinate_is_found_by_name_variable_number_or_alias():
    assert find_columns(["theta", 0], NAMES, "columns", 3) == {"theta": [1, 2], 0: [0]}
    assert find_columns(np.array([-1]), NAMES, "columns", 3) == {-1: [2]}
    assert find_columns("theta[0]", NAMES, "columns", 3, ["mu", "theta[0]", "theta[1]"]) == {
        "theta[0]": [1]
    }


@pytest.mark.parametrize("wanted", [[], ["mu", 0], ["mu", "theta"]])
def test_too_few_or_too_many_coordinates_or_one_twice_are_refused(wanted):
    with pytest.raises(ValueError, match="columns must name 1 to 2 coordinates, each once"):
        find_columns(wanted, NAMES, "columns", 2)
