import sys

import jax.numpy as jnp
import numpy as np
import pytest

from mdq._runtime import room
from mdq._runtime.compiling import compiled, stage


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows its memory maps")
@pytest.mark.parametrize("wrap", [stage, compiled])
def test_programs_of_ever_new_shapes_do_not_use_up_the_memory_maps(wrap, monkeypatch):
    f, used = wrap(lambda x: jnp.sin(x).sum()), []
    monkeypatch.setattr(room, "CROWDED", 0)
    for n in range(1, 6 * room.EVERY):
        assert f(np.ones(n)) == pytest.approx(n * np.sin(1))
        used.append(room.maps_in_use())
    assert (np.diff(used[room.EVERY :]) < 0).sum() >= 4
