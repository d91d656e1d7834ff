"""A target's kernel mean, for `core.centred`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from mdq._fitting.assembly import split_whitening
from mdq._inputs.checks import Target
from mdq._inputs.devices import on_device_of_input
from mdq._methods.measure import require_few_rows
from mdq._targets.embeddings import Embedding, in_frame, is_registered
from mdq._targets.known import Known
from mdq._targets.marginals import Marginals, as_marginals
from mdq._targets.problem import as_any_target
from mdq._targets.sphere import Sphere
from mdq.core._arrays import Points
from mdq.core._kernel import KernelLike


class _OfMarginals(Embedding):
    """The kernel acts on the inputs' normal scores, as in `mmd`."""

    laws: Marginals = eqx.field(kw_only=True)

    def coordinates(self, x: PyTree) -> Points:
        return jnp.asarray(self.laws.normal_scores(self.laws.encode(x, "x")))


@on_device_of_input
def embed(kernel: KernelLike, target: Target) -> Any:
    """The kernel mean μ(x) = E k(x, Y) of a target, and c = E k(Y, Y′), for `core.centred`.

    Both are exact: a kernel and target with no closed form raise an error. c is found here, once,
    which takes all pairs of a sample's rows. It works under `jit`, `vmap` and `grad`.

    Args:
        kernel: The same kernel that you pass to `core.centred`.
        target: Any target that `mmd` takes. For `Marginals`, k and μ act on normal scores, to which
            `core.centred` carries your points.

    Returns:
        A pytree with the methods `mean(x)`, for one point, and `total()`.

    Example:
        >>> embedding = mdq.embed(kernels.Energy(), mdq.Uniform(0, 3))
        >>> round(float(embedding.mean(0.0)), 3), round(float(embedding.total()), 3)
        (-1.5, -1.0)
    """
    laws = as_marginals(target)
    target = as_any_target(target) if laws is None else laws.copula()
    has_density = isinstance(target, Sphere) and target.logdensity is not None
    if has_density or not (isinstance(target, Known) or is_registered(target)):
        raise TypeError(
            "target must be a Normal, Uniform, Mixture, Empirical or a sample; "
            "for a log-density use core.stein"
        )
    d = target.space.layout.size if isinstance(target, Known) else 1
    require_few_rows("embed", (0, d), target)
    kernel, frame = split_whitening(kernel, d)
    embedding = Embedding(kernel, in_frame(target, kernel, frame), frame=frame)
    embedding = dataclasses.replace(embedding, constant=embedding.total())
    if laws is None:
        return embedding
    return _OfMarginals(**vars(embedding), laws=laws.tabulated())
