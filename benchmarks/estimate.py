"""The gain of `estimate` over the plain mean, and the honesty of its error, as Markdown tables.

Run `python -m benchmarks.estimate laws`, or `MDQ_DATA=<folder> python -m benchmarks.estimate
posteriors`.
"""

import argparse
import warnings

import jax
import numpy as np
from scipy import signal, stats

import mdq
from benchmarks import posteriors

INTEGRANDS = {
    "sin x + cos y": lambda x: np.sin(x[:, 0]) + np.cos(x[:, 1]),
    "exp(−x²/2)": lambda x: np.exp(-(x[:, 0] ** 2) / 2),
    "log(1 + eˣ)": lambda x: np.logaddexp(0, x[:, 0]),
    "abs(y)": lambda x: abs(x[:, 1]),
    "x > 0.5": lambda x: x[:, 0] > 0.5,
}


# Each law maps standard normal noise to draws and their scores.
def normal(u):
    return u, -u


def log_gamma(u):
    x = np.log(stats.gamma(3).isf(stats.norm.sf(u)))
    return x, 3 - np.exp(x)


def banana(u):
    x = np.column_stack([u[:, 0], (u[:, 0] ** 2 + u[:, 1]) / 2])
    return x, np.column_stack([u[:, 0] * (2 * u[:, 1] - 1), -2 * u[:, 1]])


def student(u):
    x = stats.t(6).ppf(stats.norm.cdf(u))
    return x, -7 * x / (6 + x**2)


def two_modes(u):
    x = u[:, :2] + np.where(u[:, 2:] > 0, [3.0, 0.0], [-3.0, 0.0])
    return x, [3, 0] * np.tanh(3 * x) - x


# The law, the columns of noise, the rows, and the correlation of neighbouring rows.
CASES = {
    "normal, 2-d": (normal, 2, 200, 0),
    "normal, 8-d": (normal, 8, 200, 0),
    "log-gamma": (log_gamma, 2, 200, 0),
    "banana": (banana, 2, 200, 0),
    "Student, 6 d.f.": (student, 2, 200, 0),
    "two modes": (two_modes, 3, 200, 0),
    "normal, chain of 400": (normal, 2, 400, 0.7),
    "banana, chain of 10,000": (banana, 2, 10_000, 0.9),
}


def integrands(x):
    return np.column_stack([f(x) for f in INTEGRANDS.values()])


def noise(rng, n, d, correlation):
    """A stationary autoregression with standard normal rows."""
    shocks = rng.normal(size=(n, d))
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks, axis=0)


def truth(law, d):
    """By the trapezoid rule in the two columns of noise that matter; the step by Sobol's points."""
    axis = np.linspace(-7.5, 7.5, 601) + 1e-9
    u = np.stack(np.meshgrid(axis, axis, [-1, 1]), -1).reshape(-1, 3)
    values = integrands(law(u[:, :d])[0])
    smooth = np.average(values, axis=0, weights=np.exp(-(u**2).sum(axis=1) / 2))
    u = stats.norm.ppf(stats.qmc.Sobol(d, rng=0).random_base2(18) + 2.0**-32)
    return np.append(smooth[:3], integrands(law(u)[0]).mean(axis=0)[3:])


def table(*rows):
    for row in rows:
        print("|", " | ".join(row), "|", flush=True)


def short(number):
    return f"{float(f'{number:.2g}'):,.15g}"


def laws(repeats):
    """In each cell: the gain in mean squared error, the coverage, and error ÷ real error."""
    table(["draws", *INTEGRANDS], ["---"] * (1 + len(INTEGRANDS)))
    for name, (law, d, n, correlation) in CASES.items():
        rng, exact, runs = np.random.default_rng(1), truth(law, d), []
        for _ in range(repeats):
            x, scores = law(noise(rng, n, d, correlation))
            value, error = mdq.estimate(integrands(x), x, scores=scores)
            runs.append([integrands(x).mean(axis=0) - exact, value - exact, error])
        plain, real, error = abs(np.array(runs)).transpose(1, 0, 2)
        gain, covered = (plain**2).mean(0) / (real**2).mean(0), (real < 2 * error).mean(0)
        cells = zip(gain, covered, np.median(error, 0) / np.median(real, 0), strict=True)
        table([name, *(f"{short(g)}×, {c:.0%}, {r:.1f}" for g, c, r in cells)])


def polynomial(values, x, scores):
    """The zero-variance estimator of order 2, by plain least squares."""
    x = x - x.mean(axis=0)
    i, j = np.triu_indices(x.shape[1])
    columns = np.c_[scores, x[:, i] * scores[:, j] + x[:, j] * scores[:, i] + 2 * (i == j)]
    return np.linalg.lstsq(np.c_[np.ones(len(x)), columns / columns.std(axis=0)], values)[0][0]


def real_posteriors(repeats):
    """The variance of each coordinate's mean over disjoint sets of 200 reference draws.

    The reference's own mean is less exact than the estimates, so it cannot serve as their truth.
    The last column shows that they agree with it, which is to within about 0.01 sd.
    """
    table(["posterior", "d", "polynomial alone", "`estimate`", "bias, in sds"], ["---"] * 5)
    for posterior in posteriors.REAL:
        log_p, x = posterior()
        scores, runs = np.asarray(jax.vmap(jax.grad(log_p))(x)), []
        for rows in np.random.default_rng(1).permutation(len(x)).reshape(-1, 200)[:repeats]:
            z, s = x[rows], scores[rows]
            runs.append([z.mean(axis=0), polynomial(z, z, s), mdq.estimate(z, z, scores=s).value])
        variance = np.var(runs, axis=0)
        gains = [f"{short(np.median(variance[0] / v))}×" for v in variance[1:]]
        bias = np.sqrt(np.mean(((np.mean(runs, axis=0)[2] - x.mean(0)) / x.std(0)) ** 2))
        table([posterior.__name__, str(x.shape[1]), *gains, f"{bias:.3f}"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["laws", "posteriors"])
    parser.add_argument("--repeats", type=int, default=100)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("once", mdq.AccuracyWarning)
    (laws if options.table == "laws" else real_posteriors)(options.repeats)


if __name__ == "__main__":
    main()
