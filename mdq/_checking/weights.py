"""The check of weights on given points, which have no draws to be compared with.

Weights can do no more than the points allow. If those do not reach the target, the best weights
still miss what is known of it exactly: its moments, or Stein's identity.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from mdq._checking.report import Check
from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.host import is_known_true, to_host, to_python
from mdq._statistics.rows import mean_and_sd
from mdq._statistics.whitening import sample_frame
from mdq.core._arrays import Numbers, Points, Scalar, Vector, Weights, matmul, namespace
from mdq.core._kernel import Kernel
from mdq.kernels._warning import warn

# The limits, in units of 1/√n, which is the error of the mean of n random draws.
WORST_MEAN = 3.0
WORST_SD = 4.0
MOST_COUNTED = 200  # More points are asked to do no better than this many.
WORST_ENERGY = 2.0


def _typical(weights: Weights) -> Weights:
    """Shares under which the points are spread roughly as the target is."""
    return jnp.maximum(weights, 0) / jnp.maximum(weights, 0).sum()


def _random_square(k0: Kernel, points: PyTree, weights: Weights) -> Scalar:
    """About n D² for n random draws."""
    return matmul(_typical(weights), k0.diagonal(k0.features(points)))


@compiled_by_size
def _by_scores(k0: Kernel, points: tuple[Points, Points], weights: Weights) -> tuple:
    """Under the target, s and 1 + z s have mean zero. For a normal one they give the errors."""
    (x, scores), shares = points, _typical(weights)
    frame = sample_frame(scores, shares, robust=False)
    g = frame.whiten(scores + frame.origin[None])
    z = frame.whiten_scores(x - matmul(weights, x)[None])
    controls = jnp.stack([g, jnp.where(jnp.ptp(x, axis=0) > 0, 1 + z * g, 0)])
    sds = mean_and_sd(controls, shares)[1]
    means, squares = matmul(weights, controls) / jnp.maximum(sds / jnp.array([[1], [2**0.5]]), 1)
    # A constant coordinate leaves a part of KSD that no weights can lower.
    random = jnp.where(jnp.ptp(x, axis=0).all(), _random_square(k0, points, weights), jnp.inf)
    return means, -squares / 2, random


@compiled_by_size
def _by_moments(k0: Kernel, z: Points, weights: Weights, moments: tuple[Vector, Vector]) -> tuple:
    mean, variances = moments
    u = (z - mean[None]) / jnp.sqrt(jnp.where(variances > 0, variances, jnp.inf))[None]
    means, sds = mean_and_sd(u, weights)
    return means, jnp.where(variances > 0, sds - 1, 0), _random_square(k0, z, weights)


def check_weights(
    k0: Kernel,
    points: PyTree,
    weights: Numbers,
    count: int,
    discrepancy: Numbers,
    moments: tuple[Numbers, Numbers] | None,
    faults: dict[str, Array],
    cause: str,
) -> Check:
    """The check of `count` points (z, scores), or of points z by the target's moments.

    Any further rows are padding. If it fails there is a warning, with any known cause.
    """
    found = (
        _by_moments(k0, points, weights, moments) if moments else _by_scores(k0, points, weights)
    )
    means, sds, random, discrepancy = to_host((*found, discrepancy))
    xp, n = namespace(means, discrepancy), min(count, MOST_COUNTED)
    energy = discrepancy**2 / (random + 1e-30)
    most_sd = np.inf if moments else WORST_SD  # A sample's variance may come from a few far rows.
    flags = faults | {
        "a mean is off by about {mean:.2f} sd": ~(abs(means).max() <= WORST_MEAN / n**0.5),
        "an sd is off by about {sd:.0%}": ~(abs(sds).max() <= most_sd / n**0.5),
        "the squared discrepancy is {energy:.1f} times that of {n} random draws": ~(
            n * energy <= WORST_ENERGY
        ),
    }
    ok, message = ~xp.stack(list(flags.values())).any(), ""
    if is_known_true(~ok):
        figures = {"mean": abs(means).max(), "sd": abs(sds).max(), "energy": n * energy, "n": n}
        # The figures rest on Stein's identity, and mean nothing where that fails.
        told = faults if cause else flags
        message = "; ".join(text.format(**figures) for text, flag in told.items() if flag)
        cure = "Most likely the points do not cover the target; pass more, or use quantise"
        warn(f"the weights failed their check: {message}. {cause or cure}")
    figures = ok, xp.sqrt(xp.mean(means**2)), abs(sds).max(), count * energy
    return Check(*to_python(figures), _faults=message)
