"""Whether draws stop at an edge of their density, where Stein's identity has a boundary term."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import log_ndtr, logsumexp

from mdq._statistics.rows import mean_and_sd, quantile
from mdq._statistics.tilting import Window
from mdq._statistics.whitening import sample_frame
from mdq.core._arrays import Flag, Points, Scalar, Square, Vector, Weights, matmul

OUTERMOST = 120  # The independent draws that show an edge; more would blur it with the bulk.
SHORTFALL = 0.25  # An edge takes at least this share of the identity's terms in its tail.
# Logs of likelihood ratios, set on the laws of benchmarks/checks.py: by which a tail falls short of
# its scores; is abrupt beyond doubt; and is more like a cut than a bias. The last is what each free
# parameter of a fitted direction adds to them by chance.
SHORT, ABRUPT, CUT, FITTED = 4.5, 10.0, 1.0, 1.5


WIDTH = 0.5  # In sds: how far inside an edge its window has nearly risen to one.


def _normal_tails() -> tuple[np.ndarray, np.ndarray]:
    """Many (a, −b), and the log-integrals of exp(a u − b u²) over [0, ∞) and over [0, 1]."""
    grid = np.meshgrid(np.sinh(np.linspace(-3.6, 3.6, 73)), np.geomspace(0.02, 40, 48))
    a, b = (each.ravel() for each in grid)
    whole = a**2 / (4 * b) + np.log(np.pi / b) / 2 + log_ndtr(a / np.sqrt(2 * b))
    u = (np.arange(100)[:, None] + 0.5) / 100
    cut = np.asarray(logsumexp(a * u - b * u**2, axis=0)) - np.log(100)
    return np.stack([a, -b]), np.stack([whole, cut])


def _upper_tail(t: Points, score: Points, w: Weights, n_eff: Scalar, share: Scalar) -> Array:
    """For each column t, two logs of likelihood ratios: that its tail is short, and is abrupt.

    The tail is u = (t − c) / (max t − c) > 0. It is short if f = u misses the identity, or if its
    score is linear and promises rows past u = 1. It is abrupt if it is unlike any normal tail.
    """
    start = quantile(t, w, 1 - share)
    inside, span = jnp.where(t > start, w[:, None], 0), t.max(axis=0) - start + 1e-30
    u, s = jnp.where(t > start, jnp.stack([(t - start) / span, score * span]), 0)
    sums = (inside * jnp.stack([u > 0, u, u**2, s, s**2, -u * s, (u * s) ** 2])).sum(axis=1)
    count = sums[0] * n_eff
    first, second, mean, square, pull, pull_square = sums[1:] / (sums[0] + 1e-30)
    # In a whole tail −u s has mean 1, and varies no more than χ²₁, but for the score's noise.
    level = jnp.clip(pull, 0.05, 1)
    rate = jnp.minimum(level - 1 - jnp.log(level), (1 - pull) ** 2 / abs(pull_square - pull**2)) / 2

    slope = -(pull + first * mean) / (second - first**2)
    grid = jnp.asarray((np.arange(128)[:, None] + 0.5) / 32, t.dtype)
    density = jax.nn.softmax((mean - slope * first) * grid + slope * grid**2 / 2, axis=0)
    missing = -jnp.log(density[:32].sum(axis=0))
    misses = jnp.where(t > start, s - mean - slope * (u - first), 0)
    linear = (square - mean**2 - slope**2 * (second - first**2) < 0.4) & (misses.min(axis=0) > -2)
    short = jnp.maximum(count * rate, jnp.where(linear, count * missing - 2, 0))

    powers, integrals = (jnp.asarray(a, t.dtype) for a in _normal_tails())
    whole, cut = (matmul(jnp.stack([first, second], axis=1), powers) - integrals[:, None]).max(2)
    return jnp.stack([jnp.where(pull < 1 - SHORTFALL, short, 0), count * (cut - whole)])


def _inner_misfit(t: Points, score: Points, w: Weights, n_eff: Scalar) -> Float[Array, " k"]:
    """χ² of the identity for two f that vanish at both ends: a bias breaks it, but no cut."""
    half = (t.max(axis=0) - t.min(axis=0)) / 2 + 1e-30
    y = (t - t.min(axis=0)) / half - 1
    pull = (1 - y**6) * score * half
    terms = jnp.stack([pull - 6 * y**5, y * pull + 1 - 7 * y**6])
    mean = matmul(w, terms)
    return n_eff * jnp.sum(mean**2 / (matmul(w, (terms - mean[:, None]) ** 2) + 1e-30), axis=0)


def _nearest_faces(z: Points, w: Weights, starts: Float[Array, "k d"]) -> Float[Array, "k d"]:
    """From each start, a unit u that locally minimises max u·z, by an annealed soft maximum."""

    def unit(u: Array) -> Array:
        return u / (jnp.linalg.norm(u, axis=1, keepdims=True) + 1e-30)

    def step(u: Array, sharpness: Scalar) -> tuple[Array, None]:
        face = matmul(jax.nn.softmax(sharpness * matmul(u, z.T) + jnp.log(w)), z)
        across = face - jnp.sum(face * u, axis=1, keepdims=True) * u
        return unit(u - 0.7 / sharpness * across), None

    return jax.lax.scan(step, unit(starts), jnp.asarray(np.geomspace(2, 150, 80), z.dtype))[0]


def find_edge(
    z: Points, g: Points, w: Weights, n_eff: Scalar, axes: Square, hint: Array
) -> tuple[Flag, Vector, Float[Array, "4 d"]]:
    """Whether white rows z with scores g stop at an edge; its outward normal, or 0 if it is round;
    and the normals of the faces that were tried.

    It is sought across the given axes, across the faces of the rows' hull that a hint, the mean
    score and the skewness point to, and all round. Constant columns are zero.
    """
    d, radii = z.shape[1], jnp.linalg.norm(z, axis=1, keepdims=True) + 1e-6
    starts = jnp.stack([-matmul(w, g), -matmul(w * radii[:, 0] ** 2, z), hint, -hint])
    normals = jnp.concatenate([-axes, axes, _nearest_faces(z, w, starts)])
    outward = (jnp.sum(z * g, axis=1, keepdims=True) + z.any(axis=0).sum() - 1) / radii
    t, score = (jnp.hstack([matmul(a, normals.T), b]) for a, b in ((z, radii), (g, outward)))
    share = jnp.clip(max(OUTERMOST, 15 * d) / n_eff, 0.05, 0.5)
    # Among several edges the identity fails inside too; a longer stretch then shows each plainly.
    shares = jnp.stack([share, jnp.minimum(3 * share, 0.5)])
    short, abrupt = jax.vmap(lambda q: _upper_tail(t, score, w, n_eff, q), out_axes=1)(shares)
    tests, fitted = np.log(2 * d), np.r_[np.zeros(2 * d), np.full(5, FITTED * (d - 1))]
    abrupt -= np.r_[fitted[:-1], 0]
    cut = abrupt[0] - _inner_misfit(t, score, w, n_eff) / 2 > CUT + tests / 2
    short = short > SHORT + tests + fitted
    edges = (short[0] & cut) | (short & (abrupt > ABRUPT + tests)).any(axis=0)
    return edges.any(), jnp.pad(normals, ((0, 1), (0, 0)))[edges.argmax()], normals[-4:]


def window_of(
    x: Points, weights: Weights, columns: Int[Array, " k"], faces: Float[Array, "m k"]
) -> Window:
    """A window that falls to zero at each end of each coordinate, at some faces, and all round.

    The faces' normals are in sds of some columns. At an end that is no edge it does no harm.
    """
    held, (mean, sd) = weights > 0, mean_and_sd(x, weights / weights.sum())
    u = jnp.where(held[:, None], (x - mean) / jnp.where(sd > 0, sd, 1), 0)
    frame = sample_frame(u[:, columns], weights, robust=False)

    def reaches(u: Points) -> Array:
        radii = jnp.linalg.norm(frame.whiten(u[:, columns]) + 1e-6, axis=1, keepdims=True)
        return jnp.hstack([u, -u, matmul(u[:, columns], faces.T), radii])

    # The edge is about one gap between rows beyond the last of them.
    ends = reaches(u).max(axis=0) + 1 / held.sum()

    def log_height(u: Points) -> Weights:
        gaps = jnp.where(ends > 2 / held.sum(), ends - reaches(u), jnp.inf)
        # A product over the ends would be flat in corners, and leave the weights there free.
        return jnp.log(jnp.tanh(gaps.min(axis=1).clip(max=20.0) / WIDTH))

    logs, pull_back = jax.vjp(log_height, u)
    slopes = pull_back(jnp.ones_like(logs))[0] / jnp.where(sd > 0, sd, 1)
    return Window(jnp.exp(logs), slopes)
