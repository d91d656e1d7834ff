"""Notice draws of a reversed scan that are stored back to front.

NumPyro's `MCMC` returns such a site in the order of the scan's data if the model has a
deterministic site or a support that varies, and in the opposite order if not.
"""

from contextlib import suppress

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from mdq._inputs.space import Space
from mdq._runtime.compiling import compiled
from mdq._runtime.host import eager_only
from mdq._runtime.program import Program
from mdq.core._arrays import Numbers, Points
from mdq.core._batches import map_rows
from mdq.kernels._warning import warn

# Draws in the right order lose log-density when reversed, on average, and arbitrary points gain as
# often as they lose. They are suspect if this share of them gain, and typically by this much.
REVERSED_SHARE = 0.75
REVERSED_GAIN = 0.25


class OrderedSpace(Space):
    """A model's space, which warns of draws that are likelier with some sites reversed."""

    log_p: Program = eqx.field(kw_only=True)
    backward: tuple[str, ...] = eqx.field(kw_only=True, static=True)

    def encode(self, rows: PyTree, name: str) -> Numbers:
        z = super().encode(rows, name)
        if len(z) > 1:
            self._doubt_order(rows, z, name)
        return z

    @eager_only
    def _doubt_order(self, rows: PyTree, z: Numbers, name: str) -> None:
        flipped = rows | {site: rows[site][:, ::-1] for site in self.backward}
        with suppress(ValueError):  # Reversed, they are outside the support.
            gain = np.asarray(_gain(self.log_p, z, super().encode(flipped, name)))
            if np.mean(gain > 0) > REVERSED_SHARE and np.median(gain) > REVERSED_GAIN:
                warn(
                    f"{name} would fit the model better with {list(self.backward)} reversed, and "
                    "NumPyro's MCMC may return the sites of scan(reverse=True) backwards; pass "
                    "them in the order of the scan's data, as in draws[site][:, ::-1]"
                )


@compiled
def _gain(log_p: Program, old: Points, new: Points) -> Float[Array, " n"]:
    return map_rows(lambda pair: log_p(pair[1]) - log_p(pair[0]), jnp.stack([old, new], axis=1))
