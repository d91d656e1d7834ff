"""A k₀ as the verbs hold it: on points z in the frame of its kernel, beside its target."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from mdq import core
from mdq._runtime.compiling import compiled
from mdq._runtime.host import for_each_row
from mdq._targets.density import is_costly, value_and_score
from mdq.core._arrays import Block, Numbers, Points, Scalar, Vector, Weights, count_rows
from mdq.core._kernel import Kernel, TiledKernel, ZeroMeanKernel, features_of
from mdq.core._tiles import Tiling
from mdq.core._zero_mean import CentredKernel, SteinKernel
from mdq.kernels._frame import Frame


class FramedScore(eqx.Module):
    """A target's score in the coordinates z of a frame. It is NaN where the density is zero."""

    target: PyTree
    frame: Frame

    def log_p(self, z: Vector) -> Scalar:
        return self.target.log_p(self.frame.restore(z))

    def __call__(self, z: Vector) -> Vector:
        return value_and_score(self.log_p, z)[1]


@compiled
def _companions(k0: ZeroMeanKernel, mesh: Mesh | None, z: Points) -> Array:
    return features_of(k0, z, mesh)[1]


class Framed(NamedTuple):
    """A kernel of the core, and what the door knows of it.

    Attributes:
        k0: A Stein kernel, a centred one, or a user's own.
        frame: From the flat coordinates x to the z that k0 takes.
        target: In z if k0 is centred. Otherwise it is in x, or None if scores were given.
        mesh: The devices that share the work.
        source: The base kernel as the user gave it, to be traced again in another precision.
    """

    k0: ZeroMeanKernel
    frame: Frame
    target: PyTree
    mesh: Mesh | None
    source: Kernel | None = None

    @property
    def kernel(self) -> Kernel:
        """The base kernel; or a user's own k₀."""
        return self.k0.kernel if isinstance(self.k0, SteinKernel | CentredKernel) else self.k0

    @property
    def is_stein(self) -> bool:
        return isinstance(self.k0, SteinKernel)

    def on(self, z: Numbers, companions: Numbers | None) -> tuple[Kernel, PyTree]:
        """A k₀ and its points, for rows z whose companions may be known.

        Companions are the scores of a Stein kernel, and the offsets μ − c/2 of a centred one. With
        them the k₀ holds no target, so one compiled program serves all targets.
        """
        return (self.k0, z) if companions is None else (self.k0.for_tiles(), (z, companions))

    def companions(self, z: Numbers, known: Numbers | None = None) -> Numbers | None:
        """Those of the rows z, by a program of their own. A user's own k₀ has none."""
        if known is not None or not isinstance(self.k0, SteinKernel | CentredKernel):
            return known
        each = partial(_companions, self.k0, self.mesh)
        return each(z) if self.mesh else for_each_row(each, z, pad=not is_costly(self.target))


def root(squared: Array) -> Array:
    """D from D², with a finite gradient at zero. NaN stays NaN."""
    zero = squared <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squared)))


class _BeforeEach(TiledKernel):
    """On points (x, place): k₀ twice for each earlier point, and once for the point itself."""

    k0: Kernel

    def features(self, x: PyTree) -> PyTree:
        return self.k0.features(x[0]), x[1]

    def tile(self, a: PyTree, b: PyTree) -> Block:
        times = jnp.sign(a[1][:, None] - b[1][None, :]) + 1
        return self.k0.tile(a[0], b[0]) * times.astype(float)

    def tiling(self, a: PyTree) -> Tiling:
        return self.k0.tiling(a[0])


def running_discrepancy(
    k0: Kernel, points: PyTree, mesh: Mesh | None = None, shares: Weights | None = None
) -> Float[Array, " n"]:
    """D of the first 1, 2, …, n points, with equal weights or in proportion to some shares."""
    n = count_rows(points)
    placed = points, jnp.arange(n)
    w = jnp.ones(n) if shares is None else n * shares + 1e-12  # The first may all be zero.
    sums = w * core.matvec(_BeforeEach(k0), placed, placed, w, mesh=mesh)
    totals = jnp.arange(1.0, n + 1) if shares is None else jnp.cumsum(w)
    return root(jnp.cumsum(sums) / totals**2)
