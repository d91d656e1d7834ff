"""How often the check and the warnings cry wolf on exact draws, and what they catch.

Run `python -m benchmarks.checks [check] [power] [stein] [estimate] [tests]`.
"""

import collections
import sys
import warnings
from functools import partial

import numpy as np

import mdq
from mdq._checking.independence import find_runs
from mdq._checking.scores import examine_scores


def _mixed(z, rho=0.9):
    return rho**0.5 * z[:, :1] + (1 - rho) ** 0.5 * z[:, 1:]


def normal(r, n, d):
    x = r.normal(size=(n, d))
    return x, -x


def correlated(r, n, d):
    x, scales = _mixed(r.normal(size=(n, d + 1))), np.logspace(-3, 3, d)
    return x * scales + 100, -x @ np.linalg.inv(0.9 + 0.1 * np.eye(d)) / scales


def student(r, n, d, freedom=3):
    x = r.normal(size=(n, d)) / np.sqrt(r.chisquare(freedom, (n, 1)) / freedom)
    return x, -(freedom + d) * x / (freedom + np.sum(x**2, axis=1, keepdims=True))


def cauchy(r, n, d):
    x = r.standard_cauchy((n, d))
    return x, -2 * x / (1 + x**2)


def log_gamma(r, n, d, shape=1.0):
    x = np.log(r.gamma(shape, size=(n, d)))
    return x, shape - np.exp(x)


def gamma(r, n, d, shape=5.0):
    x = r.gamma(shape, size=(n, d))
    return x, (shape - 1) / x - 1


def laplace(r, n, d):
    x = r.laplace(size=(n, d))
    return x, -np.sign(x)


def banana(r, n, d):
    z = r.normal(size=(n, d))
    x, s = z.copy(), -z
    if d > 1:
        x[:, 1] += 2 * z[:, 0] ** 2
        s[:, 0] += 4 * z[:, 0] * z[:, 1]
    return x, s


def funnel(r, n, d):
    z = r.normal(size=(n, d))
    v = 3 * z[:, :1]
    slope = -v / 9 + np.sum(z[:, 1:] ** 2 - 1, axis=1, keepdims=True) / 2
    return np.c_[v, z[:, 1:] * np.exp(v / 2)], np.c_[slope, -z[:, 1:] * np.exp(-v / 2)]


def two_modes(r, n, d):
    x = r.normal(size=(n, d))
    x[:, 0] += 8 * (r.random(n) < 0.2)
    far = 1 / (1 + 4 * np.exp(32 - 8 * x[:, 0]))
    return x, -x + 8 * far[:, None] * np.eye(d)[0]


SMOOTH = [normal, correlated, student, cauchy, log_gamma, gamma, laplace, banana, funnel, two_modes]
ROUGH = {
    "lognormal": lambda r, n, d: r.lognormal(0, 2, (n, d)),
    "uniform": lambda r, n, d: r.random((n, d)),
    "indicators": lambda r, n, d: 1.0 * (r.random((n, d)) < np.geomspace(0.002, 0.5, d)),
    "tied indicators": lambda r, n, d: 1.0 * (_mixed(r.normal(size=(n, d + 1)), 0.5) > 1.5),
    "counts": lambda r, n, d: 1.0 * r.poisson(np.geomspace(0.1, 30, d), (n, d)),
    "mostly zero": lambda r, n, d: r.lognormal(size=(n, d)) * (r.random((n, d)) < 0.05),
    "simplex": lambda r, n, d: r.dirichlet(np.full(d, 0.5), n),
    "with a constant": lambda r, n, d: np.c_[
        r.normal(size=(n, d - 1)), (a := r.random(n)) * 0.1 + (1 - a) * 0.1
    ],
}
LAWS = {law.__name__: lambda r, n, d, law=law: law(r, n, d)[0] for law in SMOOTH} | ROUGH


def told(call):
    """The result, and the text of any AccuracyWarning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(w.message) for w in caught if w.category is mdq.AccuracyWarning)


def report(title, cases):
    """Cases are (label, the complaint or "")."""
    raised = [(label, words) for label, words in cases if words]
    print(f"{title}: {len(raised)} of {len(cases)} ({len(raised) / len(cases):.1%})")
    for (label, words), count in collections.Counter((a, b[:90]) for a, b in raised).items():
        print(f"    {count} × {label}: {words}")


def check(seeds=6):
    """True samples that fail the check."""
    shapes = [(5, 200, 2), (30, 100, 5), (50, 1000, 1), (100, 1000, 3), (100, 4000, 10)]
    shapes += [(400, 2000, 4), (100, 2000, 50)]
    cases = []
    for n, m, d in shapes:
        for i, (name, law) in enumerate(LAWS.items()):
            for seed in range(seeds):
                r = np.random.default_rng([n, d, i, seed])
                found = mdq.check(law(r, n, d), law(r, m, d))
                cases.append((f"{name} {n, m, d}", repr(found).partition("): ")[2]))
    report("true samples that fail the check", cases)


def power(seeds=20):
    """Faulty sets of 100 points that fail the check, among 4,000 normal draws in 10 dimensions."""
    faults = {
        "one mean off by 0.5 sd": lambda x: x[:, 0] + 0.5,
        "one sd 40% low": lambda x: 0.6 * x[:, 0],
        "one sd 50% high": lambda x: 1.5 * x[:, 0],
        "one point at 20 sds": lambda x: np.r_[20, x[1:, 0]],
        "a margin of two values, ±1": lambda x: np.sign(x[:, 0]),
        "an exponential margin": lambda x: (x[:, 0] ** 2 + np.roll(x[:, 0], 1) ** 2) / 2 - 1,
        "a correlation of 0.5 for 0": lambda x: 0.75**0.5 * x[:, 0] + 0.5 * x[:, 1],
    }
    for name, fault in faults.items():
        failed = 0
        for seed in range(seeds):
            x = np.random.default_rng(seed).normal(size=(4100, 10))
            x[:100, 0] = fault(x[:100])
            failed += not mdq.check(x[:100], x[100:]).ok
        print(f"{name}: {failed} of {seeds} fail")


def _exact(shapes, seeds):
    for n, d in shapes:
        for i, law in enumerate(SMOOTH):
            for seed in range(seeds):
                yield (
                    f"{law.__name__} {n, d}",
                    *law(np.random.default_rng([n, d, i, seed, 1]), n, d),
                )


def stein(seeds=6):
    """Warnings of the test of Stein's identity: on exact draws, and on faulty ones."""

    def words(x, scores):
        return examine_scores(x, scores, None, list(map(str, range(x.shape[1]))))[1]

    shapes = [(25, 3), (80, 1), (200, 2), (300, 12), (2000, 4)]
    report("exact draws", [(label, words(x, s)) for label, x, s in _exact(shapes, seeds)])
    faults = {"wrong sign": np.negative, "crossed": lambda s: s[:, [1, 0, *range(2, s.shape[1])]]}
    for n, d in (25, 3), (200, 2), (2000, 4):
        counts = {
            name: np.mean([bool(words(x, fault(s))) for _, x, s in _exact([(n, d)], 2)])
            for name, fault in faults.items()
        }
        z = np.random.default_rng(n).normal(size=(20, 2 * n, d))
        samples = {
            "cut at -1.5": [x[x[:, 0] > -1.5][:n] for x in z],
            "ordered": [np.sort(x[:n], axis=1) for x in z],
            "only biased": 0.3 + z[:, :n] * np.linspace(0.6, 1.5, 20)[:, None, None],
        }
        counts |= {k: np.mean([bool(words(x, -x)) for x in xs]) for k, xs in samples.items()}
        print(n, d, ", ".join(f"{name} {share:.0%}" for name, share in counts.items()))


def estimate(seeds=10):
    """Warnings of `estimate` on exact draws."""
    cases = [
        (label, told(partial(mdq.estimate, np.c_[np.arcsinh(x[:, 0]), np.cos(x)], x, scores=s))[1])
        for label, x, s in _exact([(80, 1), (200, 2)], seeds)
    ]
    report("estimate warns", cases)


def tests(seeds=5):
    """How often the two tests take independent rows for dependent ones."""
    cases = []
    for n, m, d in (30, 20, 2), (200, 100, 5), (1000, 1000, 1):
        for i, (name, law) in enumerate(LAWS.items()):
            for seed in range(seeds):
                r = np.random.default_rng([n, d, i, seed])
                samples = {"x": law(r, n, d), "y": law(r, m, d)}
                cases.append(
                    (f"{name} {n, m, d}", find_runs(samples, [False] * len(samples)) is not None)
                )
    report("independent rows that seem dependent", cases)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["check", "power", "stein", "estimate", "tests"]:
        globals()[part]()
