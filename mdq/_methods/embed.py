"""A target's kernel mean, for `core.centred`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from mdq._fitting.assembly import split_whitening
from mdq._inputs.checks import Target
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.space import Space
from mdq._methods.measure import require_few_rows
from mdq._targets.embeddings import Embedding, in_frame, is_registered
from mdq._targets.known import Known
from mdq._targets.marginals import Marginals, as_marginals
from mdq._targets.problem import as_any_target
from mdq._targets.sphere import Sphere
from mdq.core._arguments import as_jax, is_traced
from mdq.core._arrays import Points, Scalar, flat_rows, take
from mdq.core._kernel import Kernel, KernelLike, as_kernel, holds_only_data


class _InOwnCoordinates(Embedding):
    """For a target whose points are matched by name, or are carried to normal scores."""

    form: Space | Marginals = eqx.field(kw_only=True)

    def coordinates(self, x: PyTree) -> Points:
        if isinstance(self.form, Marginals):
            return jnp.asarray(self.form.normal_scores(self.form.encode(x, "x")))
        order = self.form.order_of(x, "x", "the embedding's target")
        return flat_rows(x) if order is None else flat_rows(x)[:, order]

    def mean(self, x: PyTree) -> Scalar:
        return self.means(self.coordinates(take(as_jax(x, "x"), None)))[0]


class KernelMean(eqx.Module):
    """What `embed` makes. It keeps the target, so that it can never be used with a wrong kernel."""

    kernel: Kernel
    target: PyTree
    embedding: Embedding

    def mean(self, x: PyTree) -> Scalar:
        """μ(x) = E k(x, Y), at one point."""
        return self.embedding.mean(x)

    def total(self) -> Scalar:
        """c = E k(Y, Y′)."""
        return self.embedding.total()

    def for_kernel(self, kernel: Kernel) -> Embedding:
        """The target's embedding under this kernel."""
        return self.embedding if _same(kernel, self.kernel) else _embedding(kernel, self.target)


def _same(a: Kernel, b: Kernel) -> bool:
    return a is b or (not is_traced(a, b) and eqx.tree_equal(a, b) is True)


def _embedding(kernel: Kernel, target: Known | Marginals) -> Embedding:
    laws, target = (target, target.copula()) if isinstance(target, Marginals) else (None, target)
    d = target.space.layout.size if isinstance(target, Known) else 1
    require_few_rows("embed", (0, d), target, pairs=not kernel.is_near_linear())
    kernel, frame = split_whitening(kernel, d)
    embedding = Embedding(kernel, in_frame(target, kernel, frame), frame=frame)
    if holds_only_data(kernel):  # A user's function may give other values at the next call.
        embedding = dataclasses.replace(embedding, constant=embedding.total())
    if laws is not None:
        return _InOwnCoordinates(**vars(embedding), form=laws)
    named = isinstance(target, Known) and target.space.has_names
    return _InOwnCoordinates(**vars(embedding), form=target.space) if named else embedding


@on_device_of_input
def embed(kernel: KernelLike, target: Target) -> Any:
    """The kernel mean μ(x) = E k(x, Y) of a target, and c = E k(Y, Y′), for `core.centred`.

    Both are exact: a kernel and target with no closed form raise an error. For a sample, c takes
    all pairs of its rows; for a built-in kernel it is found once, here. It works under `jit`,
    `vmap` and `grad`.

    Args:
        kernel: As in `mmd`, it takes points as flat vectors. If `core.centred` is given another,
            the embedding is made again for that one.
        target: Any target that `mmd` takes. Points are matched with it by any names. For
            `Marginals`, k and μ act on normal scores, to which `core.centred` carries them.

    Returns:
        A pytree with the methods `mean(x)`, for one point, and `total()`.

    Example:
        >>> embedding = mdq.embed(kernels.Energy(), mdq.Uniform(0, 3))
        >>> round(float(embedding.mean(0.0)), 3), round(float(embedding.total()), 3)
        (-1.5, -1.0)
    """
    kernel = as_kernel(kernel)
    if (laws := as_marginals(target)) is not None:
        target = laws.tabulated()
    else:
        target = as_any_target(target)
        has_density = isinstance(target, Sphere) and target.logdensity is not None
        if has_density or not (isinstance(target, Known) or is_registered(target)):
            raise TypeError(
                "target must be a Normal, Uniform, Mixture, Empirical or a sample; "
                "for a log-density use core.stein"
            )
    return KernelMean(kernel, target, _embedding(kernel, target))
