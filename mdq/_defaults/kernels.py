"""The default kernel for choosing among given points, or for weighting them. It may improve."""

import jax.core
import numpy as np

from mdq._discrepancy.default_kernels import among_directions, for_mmd
from mdq._inputs.checks import require_concrete
from mdq._targets.known import Known
from mdq._targets.sphere import Sphere
from mdq.kernels import IMQ, Energy, Kernel, Whitened


def for_known(target: Known, *, free: bool = False) -> Kernel:
    """Toward a target that can be sampled. Weights whose sum is free cannot use Energy."""
    if isinstance(target, Sphere):
        require_concrete("a Sphere with traced arrays has no default kernel; pass kernel", target)
        with jax.core.eval_context():  # Its draws are constants of any program that is traced.
            return among_directions(target, free)
    kernel = for_mmd(target)
    if free and isinstance(kernel.base, Energy):
        return Whitened(IMQ(np.sqrt(len(kernel.mean))), kernel.mean, kernel.factor)
    return kernel
