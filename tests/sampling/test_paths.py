import numpy as np
import pytest

from mdq._sampling.paths import STATIONS, VALLEY, has_valley


@pytest.mark.parametrize("gap", [2.0, 4.0, 4.5, 10.0])
def test_two_normals_are_parted_once_their_midpoint_is_low_enough(gap):
    x = gap * np.array(STATIONS)
    log_p = np.logaddexp(-(x**2) / 2, -((x - gap) ** 2) / 2)
    assert has_valley(log_p) == (gap**2 / 8 - np.log(2) > VALLEY)


def test_a_slope_is_no_valley_however_steep():
    assert not has_valley(-1e3 * np.array(STATIONS))
