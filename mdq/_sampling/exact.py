"""Evenly spread draws from targets that are known in full. Key and target may both be traced."""

import numpy as np
from scipy.special import ndtri

from mdq._inputs.checks import namespace
from mdq._pairwise.arrays import Key, Numbers, matmul
from mdq._targets.known import Empirical, Known, Normal, Uniform, components
from mdq._targets.sphere import Sphere


def scramble(key: Key, count: int) -> Numbers:
    """Words that look random, by MurmurHash3's finaliser, with next to nothing to compile."""
    words = (namespace(key).arange(count, dtype=np.uint32) + key[0]) * np.uint32(0x9E3779B1) ^ key[
        1
    ]
    for factor in (0x85EBCA6B, 0xC2B2AE35, 0x9E3779B1):
        words = (words ^ (words >> 16)) * np.uint32(factor)
    return words


def latin_hypercube(n: int, d: int, key: Key, *, normal: bool = False) -> Numbers:
    """Uniform or standard normal rows: one fixed design, whose axes the key turns round."""
    rng, xp = np.random.default_rng(0), namespace(key)
    cells = rng.permuted(np.tile(np.arange(n, dtype=np.uint32), (d, 1)), axis=1).T
    levels = (np.arange(n) + rng.uniform(0.1, 0.9, n)) / n
    turned = (cells + scramble(key, d)[None] % np.uint32(n)) % np.uint32(n)
    return xp.asarray(ndtri(levels) if normal else levels)[turned]


def _resample(weights: Numbers, levels: Numbers) -> Numbers:
    xp = namespace(weights, levels)
    return xp.searchsorted(xp.cumsum(weights), levels * weights.sum()).clip(0, len(weights) - 1)


def draw(target: Known, n: int, key: Key) -> Numbers:
    """n rows, on the host unless something is traced."""
    xp, d = namespace(target, key), target.space.layout.size
    if isinstance(target, Sphere):
        return target.fold(latin_hypercube(n, d, key, normal=True))
    if isinstance(target, Normal):
        z, cov = latin_hypercube(n, d, key, normal=True), target.cov
        spread = z * xp.sqrt(cov)[None] if cov.ndim == 1 else matmul(z, xp.linalg.cholesky(cov).T)
        return target.mean[None] + spread
    if isinstance(target, Uniform):
        return target.low[None] + (target.high - target.low)[None] * latin_hypercube(n, d, key)
    if isinstance(target, Empirical):
        order = xp.argsort(scramble(key, len(target.points)))
        rows = _resample(xp.asarray(target.weights)[order], latin_hypercube(n, 1, key)[:, 0])
        return xp.asarray(target.points)[order[rows]]
    shares, parts = zip(*components(target), strict=True)
    labels = _resample(xp.stack(shares), (np.arange(n) + 0.5) / n)
    return xp.stack([draw(part, n, key) for part in parts])[labels, np.arange(n)]
