"""Changes of variables in which a density is nearly N(0, I): a transport for each of its modes.

A transport is an affine map and then a few conditional affine layers, in each of which one
coordinate, the driver, shifts and scales the others. That is the non-centred form of a hierarchical
model, in whatever degree the data call for, and it also straightens a curved ridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from mdq._sampling.affine import DENSE, Affine
from mdq.core._arrays import Index, Points, Square, Vector, Weights, member, stack_of, where_rows

ModeLabels = Int[Array, " n"]

KNOTS = (-1.2, 0.0, 1.2)  # Where a curve may change its slope, in the driver's sds.
TERMS = len(KNOTS) + 4
MOST_LAYERS = 12  # Each costs about as much as a cheap model's gradient.


def basis_at(t: Weights) -> Float[Array, "n terms"]:
    """1, t, soft hinges, t² and t³. A log-scale has no use for the last two."""
    t = t[:, None]
    hinges = jax.nn.softplus(2 * (t - np.array(KNOTS)))
    return jnp.hstack([jnp.ones_like(t), t, hinges, t**2, t**3])


class Layer(NamedTuple):
    """In coordinates w = ((y − centre) / sd) axes⁻¹, it maps w to shift(t) + scale(t) w.

    t is the driver's own w. In many dimensions the axes are those of the coordinates.
    """

    driver: Index
    centre: Vector
    sd: Vector
    axes: Square | None
    inverse: Square | None
    curves: Float[Array, "2 terms d"]  # The shifts, and the log-scales.

    @staticmethod
    def identity(d: int) -> "Layer":
        axes = jnp.eye(d) if d <= DENSE else None
        return Layer(
            jnp.zeros((), int), jnp.zeros(d), jnp.ones(d), axes, axes, jnp.zeros((2, TERMS, d))
        )

    def _enter(self, y: Points) -> Points:
        w = (y - self.centre) / self.sd
        return w if self.inverse is None else w @ self.inverse

    def _leave(self, w: Points) -> Points:
        return self.centre + self.sd * (w if self.axes is None else w @ self.axes)

    def _curves_at(self, w: Points) -> Float[Array, "2 n d"]:
        return basis_at(jax.lax.dynamic_index_in_dim(w, self.driver, 1, False)) @ self.curves

    def _move(self, w: Points) -> tuple[Points, Weights]:
        shift, log_scale = self._curves_at(w)
        return shift + jnp.exp(log_scale) * w, log_scale.sum(axis=1)

    def push(self, y: Points) -> tuple[Points, Weights]:
        """x, and the log of the Jacobian's determinant."""
        w, log_volume = self._move(self._enter(y))
        return self._leave(w), log_volume

    def straighten(
        self, x: Points, scores: Points, volume: float
    ) -> tuple[Points, Points, Weights]:
        """From x and ∇f(x): y, the gradient of f + volume × log-volume, and the log-volume."""
        w, back = jax.vjp(self._enter, x)
        shift, log_scale = self._curves_at(w)
        w = (w - shift) * jnp.exp(-log_scale)
        y, out = jax.vjp(self._leave, w)
        (g,) = jax.vjp(self._move, w)[1]((*out(scores), jnp.full(len(x), volume, x.dtype)))
        return y, *back(g), log_scale.sum(axis=1)


class Transport(NamedTuple):
    """From u to x: the affine map, and then the layers in use, from the last to the first."""

    affine: Affine
    layers: Layer  # A stack.
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]

    @staticmethod
    def of(affine: Affine) -> "Transport":
        layers = stack_of(Layer.identity(len(affine.mean)), MOST_LAYERS)
        return Transport(affine, layers, jnp.zeros((), int))

    def push(self, u: Points) -> tuple[Points, Weights]:
        """x, and the layers' log-volume."""

        def through(i: Index, state: tuple) -> tuple:
            x, change = member(self.layers, self.count - 1 - i).push(state[0])
            return x, state[1] + change

        return jax.lax.fori_loop(0, self.count, through, (self.affine.push(u), jnp.zeros(len(u))))

    def straighten(
        self, x: Points, scores: Points, volume: float = 1.0
    ) -> tuple[Points, Points, Weights]:
        """u, the scores of its density, and the layers' log-volume."""

        def through(i: Index, state: tuple) -> tuple:
            y, g, change = member(self.layers, i).straighten(*state[:2], volume)
            return y, g, state[2] + change

        y, g, log_volume = jax.lax.fori_loop(0, self.count, through, (x, scores, jnp.zeros(len(x))))
        return self.affine.pull(y), self.affine.pull_scores(g), log_volume


class Atlas(NamedTuple):
    """The transports of a density's modes. Each method takes rows, and the mode of each."""

    transports: Transport  # A stack.
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]

    @property
    def capacity(self) -> int:
        return len(self.transports.count)

    def _by_mode(self, f: Callable[[Transport], PyTree], modes: ModeLabels, like: PyTree) -> PyTree:
        def fill(k: Index, old: PyTree) -> PyTree:
            return where_rows(modes == k, f(member(self.transports, k)), old)

        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return jax.lax.fori_loop(0, self.count, fill, jax.tree.map(jnp.asarray, like))

    def forward(self, u: Points, modes: ModeLabels) -> Points:
        """x, with a derivative in forward mode."""
        return self._by_mode(lambda transport: transport.push(u)[0], modes, u)

    def push(self, u: Points, modes: ModeLabels) -> Points:
        """x, with a derivative in u in reverse mode, which a loop of unknown length lacks."""
        return _push(self, u, modes)

    def straighten(
        self, x: Points, scores: Points, modes: ModeLabels, volume: float = 1.0
    ) -> tuple[Points, Points, Weights]:
        """u, the scores of its density, and the layers' log-volume."""
        like = x, scores, x[:, 0]
        return self._by_mode(lambda transport: transport.straighten(x, scores, volume), modes, like)

    def pull(self, x: Points, modes: ModeLabels) -> Points:
        """u."""
        return self.straighten(x, jnp.zeros_like(x), modes)[0]

    def locate(self, x: Points) -> ModeLabels:
        """The mode whose centre is nearest to each row, in that mode's own coordinates."""

        def compare(k: Index, best: tuple) -> tuple:
            squares = jnp.sum(self.pull(x, jnp.full(len(x), k)) ** 2, axis=1)
            return jnp.where(squares < best[1], k, best[0]), jnp.fmin(squares, best[1])

        start = jnp.zeros(len(x), int), jnp.full(len(x), jnp.inf, float)
        return jax.lax.fori_loop(0, self.count, compare, start)[0]


@jax.custom_vjp
def _push(atlas: Atlas, u: Points, modes: ModeLabels) -> Points:
    return atlas.forward(u, modes)


def _push_forward(atlas: Atlas, u: Points, modes: ModeLabels) -> tuple:
    x = atlas.forward(u, modes)
    return x, (atlas, x, modes)


def _push_back(saved: tuple, gradient: Points) -> tuple:
    atlas, x, modes = saved
    return None, atlas.straighten(x, gradient, modes, 0.0)[1], None


_push.defvjp(_push_forward, _push_back)
