"""Kernels that depend on r = |(x − y) / lengthscale| alone."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from mdq.core._arguments import as_choice, as_function, as_positive, call_traced, is_traced
from mdq.core._arrays import Block, Numbers, Points, Scalar, count_coordinates
from mdq.core._kernel import Kernel
from mdq.core._radial import RadialForm
from mdq.core._tiles import Tiling, WeightedRows, product_tiling
from mdq.kernels import _profiles
from mdq.kernels._base import as_vectors
from mdq.kernels._profiles import derivative


class RadialKernel(Kernel):
    """φ(r²) for some profile φ. These kernels, and their sums, take the fused path."""

    lengthscale: eqx.AbstractVar[Numbers]

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        x, y = as_vectors(x, y)
        return self.phi(jnp.sum(((x - y) / self.lengths(len(x))) ** 2), len(x))

    def radial_form(self, d: int) -> RadialForm:
        lengths = jnp.asarray(self.lengths(d), float)
        return RadialForm(
            lambda t: self.phi(t, d), lengths, self.has_kink(), type(self) is Gaussian
        )

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.radial_form(count_coordinates(a)).tile(a, b)

    def tiling(self, a: PyTree) -> Tiling:
        return product_tiling(count_coordinates(a))._replace(fused=not self.has_kink())

    def stein_tile(self, a: tuple, b: tuple) -> Block:
        return self.radial_form(count_coordinates(a[0])).stein_tile(a, b)

    def svgd_tile(self, a: WeightedRows, b: WeightedRows) -> tuple[Points, Points]:
        return self.radial_form(count_coordinates(a.features[0])).svgd_tile(a, b)

    def lengths(self, d: int) -> Numbers:
        """The lengthscale, once it is known to fit d coordinates."""
        if np.shape(self.lengthscale) not in ((), (d,)):
            raise ValueError(
                f"lengthscale has {len(self.lengthscale)} entries but the points have {d} "
                "coordinates; pass a scalar or one for each coordinate"
            )
        return self.lengthscale

    @abc.abstractmethod
    def phi(self, t: Array, d: int) -> Array:
        """φ at each squared distance t, in d dimensions."""

    def has_kink(self) -> bool:
        """Whether φ has odd powers of r, which magnify any error in a small r²."""
        return False


def _as_lengthscale(lengthscale: ArrayLike) -> Numbers:
    return as_positive(lengthscale, "lengthscale", max_ndim=1)


class Gaussian(RadialKernel):
    """exp(−r²/2). It has the most closed forms for MMD; for KSD prefer `IMQ`.

    Args:
        lengthscale: A positive scalar, or one for each coordinate.

    Example:
        >>> round(float(kernels.Gaussian(2.0)(0.0, 2.0)), 4)
        0.6065
    """

    lengthscale: Numbers = eqx.field(converter=_as_lengthscale)

    def phi(self, t: Array, d: int) -> Array:
        return jnp.exp(-0.5 * t)


class IMQ(RadialKernel):
    """(1 + r²)^(−beta), the inverse multiquadric. With beta < 1 its KSD controls convergence.

    Args:
        lengthscale: A positive scalar, or one for each coordinate.
        beta: A positive scalar. The default is the fastest.

    Example:
        >>> round(float(kernels.IMQ(1.0)([0, 0, 0], [1, 1, 1])), 4)
        0.5
    """

    lengthscale: Numbers
    beta: Numbers | float

    def __init__(self, lengthscale: ArrayLike, beta: ArrayLike = 0.5) -> None:
        self.lengthscale = _as_lengthscale(lengthscale)
        # A Python float is not traced, which lets the default compile to a reciprocal root.
        self.beta = beta if type(beta) is float and beta == 0.5 else as_positive(beta, "beta")

    def phi(self, t: Array, d: int) -> Array:
        if type(self.beta) is float and self.beta == 0.5:
            return derivative(_profiles.inverse_root, 0, t)
        return jnp.exp(-self.beta * jnp.log1p(t))


class Matern(RadialKernel):
    """Matérn's kernel; for nu = 1.5 it is (1 + √3 r) exp(−√3 r).

    Args:
        lengthscale: A positive scalar, or one for each coordinate.
        nu: 0.5, 1.5, 2.5 or 3.5. KSD needs 1.5 or more.

    Example:
        >>> round(float(kernels.Matern(1.0, nu=0.5)(0.0, 1.0)), 4)
        0.3679
    """

    lengthscale: Numbers
    nu: float = eqx.field(static=True)

    def __init__(self, lengthscale: ArrayLike, nu: float = 1.5) -> None:
        self.nu = as_choice(nu, "nu", (0.5, 1.5, 2.5, 3.5))
        self.lengthscale = _as_lengthscale(lengthscale)

    def phi(self, t: Array, d: int) -> Array:
        return derivative(_profiles.matern(self.nu), 0, 2 * self.nu * t)

    def has_kink(self) -> bool:
        return True

    def is_differentiable(self) -> bool:
        return self.nu > 1


class Wendland(RadialKernel):
    """Wendland's kernel, which is zero from r = 1 on and positive definite in any dimension.

    On a line it is (1 − r)₊, (1 − r)₊³(3r + 1) or (1 − r)₊⁵(8r² + 5r + 1); the exponent grows
    with ⌊d/2⌋.

    Args:
        lengthscale: The radius of the support: a positive scalar, or one for each coordinate.
        smoothness: 1, 2 or 3. KSD needs 2 or more.

    Example:
        >>> float(kernels.Wendland(1.0, smoothness=2)(0.0, 0.5))
        0.3125
    """

    lengthscale: Numbers
    smoothness: int = eqx.field(static=True)

    def __init__(self, lengthscale: ArrayLike, smoothness: int = 1) -> None:
        self.smoothness = as_choice(smoothness, "smoothness", (1, 2, 3))
        self.lengthscale = _as_lengthscale(lengthscale)

    def phi(self, t: Array, d: int) -> Array:
        return derivative(_profiles.wendland(self.smoothness, d), 0, t)

    def has_kink(self) -> bool:
        return True

    def is_differentiable(self) -> bool:
        return self.smoothness > 1


class Energy(RadialKernel):
    """−|x − y|, whose squared MMD is the energy distance. Weights must sum to one.

    Example:
        >>> float(kernels.Energy()([0, 0], [3, 4]))
        -5.0
    """

    def __init__(self) -> None:
        pass

    @property
    def lengthscale(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return 1.0

    def phi(self, t: Array, d: int) -> Array:
        return derivative(_profiles.InRoot((0, -1)), 0, t)

    def has_kink(self) -> bool:
        return True

    def is_differentiable(self) -> bool:
        return False


class Radial(RadialKernel):
    """profile(r²), for a profile of your own. It takes the same fused path as the others.

    Args:
        profile: A JAX function of one scalar. For KSD, autodiff must give it two finite
            derivatives at zero, which rules out `jnp.sqrt`.
        lengthscale: A positive scalar, or one for each coordinate.

    Example:
        >>> cauchy = kernels.Radial(lambda t: 1 / (1 + t), 2.0)
        >>> float(cauchy(0.0, 2.0))
        0.5
    """

    profile: Callable
    lengthscale: Numbers
    _smooth: bool | None = eqx.field(static=True, repr=False)  # None if the profile is traced.

    def __init__(self, profile: Callable, lengthscale: ArrayLike) -> None:
        self.profile = profile = as_function(profile, "profile")
        self.lengthscale = _as_lengthscale(lengthscale)
        with jax.ensure_compile_time_eval():
            slopes = jax.value_and_grad(jax.grad(lambda t: call_traced(profile, "profile", t)))(0.0)
        self._smooth = None if is_traced(slopes) else bool(np.isfinite(slopes).all())

    def with_profile(self, profile: Callable) -> "Radial":
        """The same kernel with its profile as it is now, which may have gained or lost a kink."""
        other = Radial(profile, self.lengthscale)
        if other._smooth is None:
            vars(other)["_smooth"] = self._smooth
        return other

    def phi(self, t: Array, d: int) -> Array:
        at = jnp.vectorize(lambda t: call_traced(self.profile, "profile", t))
        if self._smooth is False:
            return jnp.where(t == 0, at(jnp.zeros((), t.dtype)), at(jnp.where(t == 0, 1, t)))
        return at(t)

    def has_kink(self) -> bool:
        return not self._smooth

    def is_differentiable(self) -> bool:
        return self._smooth is not False
