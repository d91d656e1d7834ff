"""Separate modes: a partition of unity to keep chains to each, and bridge sampling to weigh it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from scipy.special import chdtri

from mdq._runtime.compiling import stage
from mdq._runtime.control import loop, when
from mdq._sampling.affine import TINY, Affine
from mdq._sampling.atlas import Transport
from mdq._sampling.model import Sampler
from mdq.core._arrays import Flag, Index, Points, Scalar, Weights, with_member

CLAIM = 1e-8  # A mode claims nothing beyond where its normal approximation has this much left.
BRIDGE = 4096  # Fresh points that weigh a mode, to a fraction of a point in a hundred.


class Part(NamedTuple):
    """One mode's share of the modes' normal approximations; or, if not split, the whole.

    The parts are smooth and sum to one wherever two modes meet. Far from all of them each part is
    one, so that a heavy tail stays with the chains that can reach it.
    """

    affines: Affine  # A stack.
    peaks: Float[Array, " modes"]  # log p at each centre, or −∞ where there is no mode.
    index: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    split: Flag

    def _log_shares(self, x: Points) -> Weights:
        u = jax.vmap(Affine.pull, (0, None))(self.affines, x)
        claims = self.peaks[:, None] - jnp.sum(u * u, axis=2) / 2
        floor = jnp.where(self.peaks > -jnp.inf, self.peaks, jnp.inf).min()
        floor -= float(chdtri(x.shape[1], CLAIM)) / 2
        top = jax.lax.stop_gradient(jnp.maximum(claims.max(axis=0), floor))
        total = top + jnp.log(jnp.exp(claims - top).sum(axis=0) + jnp.exp(floor - top))
        return jnp.logaddexp(claims[self.index], floor) - total

    def restrict(
        self, x: Points, log_p: Weights, scores: Points, power: int = 1
    ) -> tuple[Weights, Points]:
        """log p and the scores of the density times this part; with a power of −1, the reverse."""

        def multiply(both: tuple[Weights, Points]) -> tuple[Weights, Points]:
            logs, back = jax.vjp(self._log_shares, x)
            return both[0] + power * logs, both[1] + back(jnp.full_like(logs, power))[0]

        return when(len(self.peaks) > 1 and self.split, multiply, (log_p, scores))


class _Fresh(NamedTuple):
    ratios: Float[Array, "batches chains"]  # The log of the density over that of N(0, I).
    used: Index
    going: Flag


@stage
def _push(transport: Transport, noise: Array) -> tuple[Points, Weights]:
    x, log_volume = transport.push(noise[:, :-4])
    return x, log_volume + jnp.sum(noise[:, :-4] ** 2, axis=1) / 2


@stage
def _note(
    fresh: _Fresh, part: Part, x: Points, logs: Weights, found: tuple, limit: Index
) -> _Fresh:
    ratios = jnp.nan_to_num(part.restrict(x, *found)[0] + logs, nan=-jnp.inf)
    ratios, used = with_member(fresh.ratios, fresh.used, ratios), fresh.used + 1
    return _Fresh(ratios, used, used < jnp.minimum(limit, len(ratios)))


@stage
def _no_fresh(like: Weights) -> _Fresh:
    return _Fresh(jnp.zeros((BRIDGE // len(like), len(like))), 0, True)  # pyright: ignore


@stage
def _bridge(own: Float[Array, "steps chains"], fresh: _Fresh, affine: Affine) -> Float[Array, " 2"]:
    """The log Z at which E_q σ(r − log Z) = E_p σ(log Z − r), for r = log p/q; and its variance."""
    shares = (jnp.arange(len(fresh.ratios)) < fresh.used) / fresh.used

    def terms(estimate: Scalar) -> tuple[Weights, Array]:
        return jax.nn.sigmoid(estimate - own).mean(axis=0), jax.nn.sigmoid(fresh.ratios - estimate)

    def improve(_: Index, estimate: Scalar) -> Scalar:
        inner, outer = terms(estimate)
        return estimate + jnp.log((shares @ outer).mean() + TINY) - jnp.log(inner.mean() + TINY)

    estimate = jax.lax.fori_loop(0, 30, improve, own.mean())
    inner, outer = terms(estimate)
    mean = (shares @ outer).mean()
    variance = (
        inner.var() / inner.mean() ** 2 + ((shares @ outer**2).mean() / mean**2 - 1) / fresh.used
    )
    return jnp.stack([estimate + affine.log_volume, jnp.nan_to_num(variance / len(inner), nan=1e9)])


def log_mass(
    sampler: Sampler, part: Part, transport: Transport, own: Array, like: Points, limit: Index
) -> tuple[Float[Array, " 2"], Index]:
    """The log of a part's mass, up to a constant, and its variance; and the batches that it took.

    It is Meng and Wong's (1996) bridge between N(0, I) and the draws, whose log-ratios are own.
    """

    def draw(fresh: _Fresh) -> _Fresh:
        x, logs = _push(transport, sampler.noise(3, fresh.used, like))
        return _note(fresh, part, x, logs, sampler(x), limit)

    fresh = loop(lambda fresh: fresh.going, draw, _no_fresh(own[0]))
    return _bridge(own, fresh, transport.affine), fresh.used
