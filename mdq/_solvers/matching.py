"""Fitting points to draws: the energy distance in normal scores, with the moments held.

Energy alone shrinks points toward the centre, the more so in many dimensions, and it does not feel
a thin ridge. So the means and variances are held in three views: in normal scores, which exist for
any tails; in the user's own coordinates; and in the sampler's, where a ridge is as wide as it is
long. It runs in NumPy, because it is over sooner than JAX would have compiled it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import minimize
from scipy.special import softmax

from mdq._defaults import constants, sampling
from mdq._discrepancy.judging import distances, whitener
from mdq._inputs.points import first_equal
from mdq._sampling.evaluator import Rows, Values, own_arithmetic
from mdq._sampling.sampler import Stratum, pooled
from mdq._sampling.whitening import subsample
from mdq._solvers.views import Cloud, Moments, Tables

WINDOW = constants.PATIENCE["L-BFGS"]


def _seats(shares: Values, n: int) -> Int[np.ndarray, " modes"]:
    """Whole numbers in proportion, by Sainte-Laguë's rule."""
    turns = (np.arange(n)[:, None] + 0.5) / (shares + 1e-300)
    return np.bincount(np.argsort(turns, axis=None)[:n] % len(shares), minlength=len(shares))


def _herd(y: Rows, count: int) -> Int[np.ndarray, " count"]:
    """Rows picked in turn by energy distance, so that each tail starts with its share."""
    pool = subsample(len(y), max(1024, 2 * count))
    if not 0 < 2 * count <= len(pool) <= 2 * sampling.ENERGY_ROWS:
        return np.resize(np.random.default_rng(0).permutation(len(y)), count)
    gaps = distances(y[pool], y[pool])
    typical, sums, picks = gaps.mean(axis=1), np.zeros(len(pool)), []
    for made in range(count):
        picks.append(np.argmin((made + 1) * typical - sums))
        sums += gaps[picks[-1]]
        sums[picks[-1]] = -np.inf
    return pool[picks]


class Matching:
    """The objective for n points. It is about 1 + the costs of the moments for random points."""

    def __init__(self, strata: list[Stratum], n: int, decode: Callable | None) -> None:
        (x, shares), d = pooled(strata), strata[0].x.shape[1]
        self.strata, self.n, self.tables = strata, n, Tables(x, shares, decode)
        costs = np.multiply(sampling.MOMENT_COSTS, min(1, sampling.STIFF / d))
        self.in_scores, self.in_users, self.in_frame = costs
        views = self.tables(x)[0]
        self.scores, self.users = Moments.of(views[:, :d], shares), Moments.of(views[:, d:], shares)
        self.frames = [
            Moments.of(s.frame.undo(s.x), s.weights / (s.weights.sum() + 1e-300)) for s in strata
        ]
        z = views[:, :d] - self.scores.mean
        self.white = whitener(z, shares)
        self.z = z @ self.white
        # A subsample stands for all the draws once it is given their mean and covariance.
        most = max(sampling.PAIRS_PER_STEP // n, 4 * n)
        count = np.clip(sampling.ROWS_PER_POINT * n, sampling.ENERGY_ROWS, most)
        some = subsample(len(z), int(count))
        v = shares[some] / shares[some].sum()
        y = self.z[some] - v @ self.z[some]
        y = y @ whitener(y, v) if len(some) < len(z) else y
        self.cloud, few = Cloud(y, v), subsample(len(y), sampling.ENERGY_ROWS)
        v = v[few] / v[few].sum()
        self.within = v @ Cloud(y[few], v).pull(y[few])[0]

    def start(self) -> tuple[Rows, Int[np.ndarray, " n"]]:
        """Draws to start from, and the mode of each."""
        seats = _seats(np.array([s.weights.sum() for s in self.strata]), self.n)
        parts = np.split(self.z, np.cumsum([len(s.x) for s in self.strata])[:-1])
        picks = [s.x[_herd(z, k)] for s, z, k in zip(self.strata, parts, seats, strict=True)]
        return np.concatenate(picks), np.repeat(np.arange(len(seats)), seats)

    def label(self, x: Rows) -> Int[np.ndarray, " n"]:
        """The mode that each row is nearest to."""
        squares = [np.sum(s.frame.undo(x) ** 2, axis=1) for s in self.strata]
        return np.nan_to_num(squares, nan=np.inf).argmin(axis=0)

    def nearest(self, x: Rows) -> Rows:
        """The draw that is nearest to each row."""
        z = (self.tables(x)[0][:, : x.shape[1]] - self.scores.mean) @ self.white
        return pooled(self.strata)[0][[distances(row[None], self.z).argmin() for row in z]]

    def at(self, x: Rows, w: Values) -> tuple[float, Rows, Values]:
        """The energy and the first two views: their value, and gradients in x and in w."""
        (views, slopes), d = self.tables(x), x.shape[1]
        z = (views[:, :d] - self.scores.mean) @ self.white
        (far, outward), (near, apart) = self.cloud.pull(z), Cloud(z, w).pull(z)
        value = (w @ (2 * far - near) + sampling.SMOOTH * w @ w) / self.within - 1
        in_z = 2 * w[:, None] * (outward - apart) @ self.white.T / self.within
        in_w = 2 * (far - near + sampling.SMOOTH * w) / self.within
        scores, users = self.scores.cost(views[:, :d], w), self.users.cost(views[:, d:], w)
        in_x = np.zeros((d, len(x)))
        in_views = np.hstack([in_z + self.in_scores * scores[1], self.in_users * users[1]])
        np.add.at(in_x, self.tables.owners, (in_views * slopes).T)
        value += self.in_scores * scores[0] + self.in_users * users[0]
        in_w += self.in_scores * scores[2] + self.in_users * users[2]
        return float(value), in_x.T, in_w


class Fit(NamedTuple):
    x: Rows
    weights: Values
    history: Float[np.ndarray, " steps"]
    converged: bool


@own_arithmetic()
def fit(
    matching: Matching,
    x: Rows,
    labels: Int[np.ndarray, " n"],
    *,
    weighted: bool,
    steps: int,
    tolerance: float,
    report: Callable,
) -> Fit:
    """L-BFGS from x, with each point in its mode's frame. The history is the objective's root."""
    (n, d), history = x.shape, []
    groups = [
        (s.frame, m, rows)
        for k, (s, m) in enumerate(zip(matching.strata, matching.frames, strict=True))
        if len(rows := np.flatnonzero(labels == k))
    ]

    def unpack(params: Values) -> tuple[Rows, Rows, Values, list]:
        u, x, pulls = params[: n * d].reshape(n, d), np.empty((n, d)), []
        for frame, _, rows in groups:
            x[rows], _, pull = frame.push(u[rows])
            pulls.append(pull)
        return u, x, softmax(params[n * d :]) if weighted else np.full(n, 1 / n), pulls

    def objective(params: Values) -> tuple[float, Values]:
        u, x, w, pulls = unpack(params)
        value, in_x, in_w = matching.at(x, w)
        for (_, moments, rows), pull in zip(groups, pulls, strict=True):
            cost, in_u, _ = moments.cost(u[rows], np.full(len(rows), 1 / len(rows)))
            value += matching.in_frame * cost * len(rows) / n
            in_x[rows] = pull(in_x[rows], 0.0) + matching.in_frame * in_u * len(rows) / n
        gradient = np.r_[in_x.ravel(), (w * (in_w - w @ in_w))[: n * weighted]]
        # SciPy gives up at an infinite value; a high, level one makes it shorten the step.
        return (n * value, n * gradient) if np.isfinite(gradient).all() else (1e12, 0 * params)

    def watch(intermediate_result: object) -> None:
        history.append(intermediate_result.fun)  # pyright: ignore[reportAttributeAccessIssue]
        report()
        gain = history[-1 - WINDOW] - history[-1] if len(history) > WINDOW else np.inf
        if gain <= 2 * tolerance * (history[-1] + sampling.NOISE_FLOOR):
            raise StopIteration

    u = np.empty((n, d))
    for frame, _, rows in groups:
        u[rows] = frame.undo(x[rows])
    # Equal points would move as one.
    repeated = first_equal(x) != np.arange(n)
    u[repeated] += sampling.NUDGE * np.random.default_rng(0).normal(size=(repeated.sum(), d))
    params = np.r_[u.ravel(), np.zeros(n * weighted)]
    history.append(objective(params)[0])
    if steps:
        options = {"maxiter": steps, "maxfun": 20 * steps + 20, "ftol": 0, "gtol": 0}
        params = minimize(
            objective, params, jac=True, method="L-BFGS-B", callback=watch, options=options
        ).x
    _, x, w, _ = unpack(params)
    return Fit(x, w, np.sqrt(np.maximum(history, 0) / n), len(history) <= steps)
