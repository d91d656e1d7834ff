"""Dense float64 formulas in NumPy, which share no code with the package."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist


def draws(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def standard(x):
    return -0.5 * jnp.sum(x**2)


def imq_stein(x, s, length=1.0):
    """The Stein kernel of (1 + |(x − y) / length|²)^(−1/2), as a matrix."""
    inverse = np.broadcast_to(1 / np.asarray(length, float) ** 2, x.shape[1])
    gap = x[:, None] - x[None]
    q = 1 + (gap**2 * inverse).sum(-1)
    crossed = ((s[:, None] - s[None]) * gap * inverse).sum(-1)
    stretched = ((gap * inverse) ** 2).sum(-1)
    return s @ s.T / q**0.5 + (crossed + inverse.sum()) / q**1.5 - 3 * stretched / q**2.5


def squared_mmd(profile, x, y, v=None, w=None):
    """For a kernel that is profile(distance)."""
    v = np.full(len(x), 1 / len(x)) if v is None else v
    w = np.full(len(y), 1 / len(y)) if w is None else w
    both, signed = np.vstack([x, y]), np.concatenate([v, -w])
    return signed @ profile(cdist(both, both)) @ signed


def slope(f, x, direction, h=1e-5):
    """A central difference."""
    return float(f(x + h * direction) - f(x - h * direction)) / (2 * h)


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry whenever JAX compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def dense(formula, x, y):
    """The matrix of a formula that works along the last axis."""
    return formula(x[:, None], y[None])


def stein_by_differences(formula, x, s, h=2e-4):
    """The Stein kernel of a formula, as a matrix. Two steps cancel the error at a kink."""

    def at(h):
        total = dense(formula, x, x) * (s @ s.T)
        for e, score in zip(h * np.eye(x.shape[1]), s.T, strict=True):
            ahead, behind = x + e, x - e
            total += (dense(formula, ahead, x) - dense(formula, behind, x)) / (2 * h) * score
            total += (
                (dense(formula, x, ahead) - dense(formula, x, behind)) / (2 * h) * score[:, None]
            )
            mixed = dense(formula, ahead, ahead) + dense(formula, behind, behind)
            total += (mixed - dense(formula, ahead, behind) - dense(formula, behind, ahead)) / (
                4 * h * h
            )
        return total

    return 2 * at(h / 2) - at(h)
