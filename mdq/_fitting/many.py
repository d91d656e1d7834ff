"""The radial terms of the matched k₀ for very many points, in time that grows in step with them."""

import dataclasses

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array

from mdq.core._arrays import Index, Key, Points, Scalar, Weights, add_up, stream
from mdq.kernels._lines import PeriodicLine, gaussian_spectrum
from mdq.kernels._slices import BLOCK, draw_directions, masses_along, mean_over, squared_norm

DIRECTIONS = 128


class SlicedDraws(eqx.Module):
    """Weighted draws z, binned along some directions for a sum of Gaussian kernels.

    It gives the D² that a `Sliced` kernel would. But all the Gaussians share one grid, and the
    draws are binned once for each round of a descent, and not at each step.
    """

    z: Points
    weights: Weights
    line: PeriodicLine
    unit: float = eqx.field(static=True)
    floor: float = eqx.field(static=True)  # It is added to D².
    key: Key
    directions: Array | None = None
    masses: Array | None = None

    @classmethod
    def of(
        cls, z: Points, weights: Weights, terms: list[tuple], floor: float, key: Key
    ) -> "SlicedDraws":
        """Each term is an amplitude and a lengthscale."""
        d, unit = max(z.shape[1], 2), min(length for _, length in terms)
        chances = add_up(a * gaussian_spectrum(d, length / unit) for a, length in terms)
        return cls(z, weights, PeriodicLine(chances, d), unit, floor, key).redrawn(0)

    def redrawn(self, number: Index | int) -> "SlicedDraws":
        key, d = stream(self.key, number), self.z.shape[1]
        directions = draw_directions(key, DIRECTIONS, d) / self.unit
        masses = masses_along(self.line, directions, self.z, self.weights)
        return dataclasses.replace(self, directions=directions, masses=masses)

    def pair_sum(self, z: Points, weights: Weights, *, mesh: Mesh | None = None) -> Scalar:
        """D² of points z."""
        assert self.directions is not None and self.masses is not None

        def of_some(some: tuple[Array, Array], shares: Array) -> Scalar:
            errors = masses_along(self.line, some[0], z, weights) - weights.sum() * some[1]
            return squared_norm(self.line, errors, shares)

        return mean_over(of_some, (self.directions, self.masses), BLOCK, mesh) + self.floor
