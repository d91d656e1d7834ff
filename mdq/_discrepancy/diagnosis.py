"""The way out: finding and naming what is wrong with a kernel or a row, outside jit."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdq._defaults import constants
from mdq._discrepancy.blocks import gram_block
from mdq._discrepancy.zero_mean import Stein, ZeroMean
from mdq._pairwise.arrays import Numbers, Points, compiled, is_traced, precision
from mdq.kernels._trust import is_trusted

_gram = compiled(gram_block)


def probe(k0: ZeroMean, x: Numbers) -> None:
    """Refuse a user's kernel that some of the points show not to be positive definite."""
    if is_trusted(k0.kernel) or not isinstance(x, np.ndarray):
        return
    z = k0.frame.whiten(x[:: 1 + len(x) // constants.PROBED_ROWS]).T
    gram = _gram(k0.kernel, z, z)
    if is_traced(gram) or not np.isfinite(gram := np.asarray(gram, float)).all():
        return
    slack = precision().eps ** 0.5 * abs(gram).max() * len(gram) ** 0.5
    if abs(gram - gram.T).max() > slack:
        raise ValueError("kernel is not symmetric: k(x, y) differs from k(y, x) on these points")
    # Centring lets through kernels such as −|x − y|, which give a discrepancy all the same.
    least = np.linalg.eigvalsh(gram - gram.mean(0) - gram.mean(1)[:, None] + gram.mean())[0]
    if least < -slack:
        raise ValueError(
            f"kernel is not positive definite: its Gram matrix here has the eigenvalue {least:.3g}"
        )


@compiled
def _finite_parts(k0: ZeroMean, z: Points, local: Array | None) -> tuple[Array, Array]:
    k0 = k0.ready()
    features = k0.features(z, local)
    local = jnp.isfinite(features.local).reshape(-1, len(z)).all(axis=0)
    return local, jnp.isfinite(k0.diagonal(features))


def explain_nan(
    value: Numbers, k0: ZeroMean, z: Numbers, scores: Numbers | None, name: str = "points"
) -> None:
    """If a concrete result is not finite, find the cause and raise."""
    if is_traced(value) or np.isfinite(value).all():
        return
    local, diagonal = map(np.asarray, _finite_parts(k0.on_one_device(), z, scores))
    if not local.all() and isinstance(k0, Stein) and scores is None:
        raise ValueError(
            f"{name}: the log-density or its gradient is not finite at row {local.argmin()}; "
            "drop that row, or give the Density its bounds"
        )
    if not (good := local & diagonal).all():
        raise ValueError(
            f"{name}: the kernel or its derivatives are not finite at row {good.argmin()}; check "
            "the kernel at equal points, and use float64 or rescale if values are huge"
        )
    raise ValueError(
        f"the discrepancy of {name} is negative or not finite; check that the kernel is positive "
        "definite and has a finite gradient at equal points, and use float64 if values are huge "
        "or tiny"
    )
