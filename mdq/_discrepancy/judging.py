"""The verdict on points, as users read it."""

import equinox as eqx
import numpy as np

from mdq._pairwise.arrays import is_traced


class Check(eqx.Module):
    """How well points agree with draws, and whether the draws can be trusted.

    The errors are in normal scores: each coordinate goes through the draws' own CDF and then Φ⁻¹,
    so that heavy tails stay finite. Under `jit` or `vmap` the fields are arrays.

    Attributes:
        ok: Whether the points and the draws passed. If not, the printed form says why.
        mean_error: The root mean square error of the means. n random draws score 1/√n.
        sd_error: The largest |sd ÷ the draws' sd − 1|.
        energy: The energy distance to the draws, whitened, over its mean for n random draws. So
            those score 1, and lower is better.
        ess: The least bulk effective sample size of any coordinate of the draws.
        r_hat: Their largest rank-normalised split R-hat.
        divergences: The number of divergent transitions among them.
        gradients: The gradient evaluations spent on them, warm-up included. This and the three
            before are None where unknown.
    """

    ok: bool
    mean_error: float
    sd_error: float
    energy: float
    ess: float | None = None
    r_hat: float | None = None
    divergences: int | None = None
    gradients: int | None = None
    _faults: str = eqx.field(static=True, default="")

    def __repr__(self) -> str:
        forms = {"mean_error": ".3f", "sd_error": ".3f", "energy": ".2f", "ess": ".0f"}
        forms |= {"r_hat": ".3f", "divergences": ".0f", "gradients": ".0f"}
        known = {name: getattr(self, name) for name in forms if getattr(self, name) is not None}
        values = (self.ok, *known.values())
        if is_traced(values) or not all(eqx.is_array_like(a) and not np.ndim(a) for a in values):
            return eqx.tree_pformat(self)  # It was traced, or mapped over as a pytree.
        figures = ", ".join(f"{name}={value:{forms[name]}}" for name, value in known.items())
        verdict = f"Check({'passed' if self.ok else 'FAILED'}, {figures})"
        return f"{verdict}: {self._faults}" if self._faults else verdict
