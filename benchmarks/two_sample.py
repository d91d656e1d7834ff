"""The level, power and time of `mmd_test` beside hyppo's tests, as Markdown tables.

Install hyppo, and run `python -m benchmarks.two_sample power` or `... time`. hyppo's MMD and Energy
tests run in their default mode, which replaces permutations by a chi-square bound; the time of its
permutation test is given too.
"""

import argparse
import time

import numpy as np
from hyppo.ksample import MMD, Energy

import mdq


def blobs(rng, n, correlation):
    cov = 0.01 * np.array([[1, correlation], [correlation, 1]])
    return rng.integers(3, size=(n, 2)) + rng.multivariate_normal([0, 0], cov, n)


CASES = {
    "no difference, 5-d": lambda r: (r.normal(size=(200, 5)), r.normal(size=(100, 5))),
    "a shift of 0.15 in each of 5": lambda r: (
        r.normal(size=(200, 5)),
        r.normal(0.15, 1, (100, 5)),
    ),
    "sds of 1.15, 5-d": lambda r: (r.normal(size=(200, 5)), r.normal(0, 1.15, (100, 5))),
    "Laplace for normal, 2-d": lambda r: (
        r.normal(size=(200, 2)),
        r.laplace(0, 0.5**0.5, (100, 2)),
    ),
    "nine blobs, tilted": lambda r: (blobs(r, 200, 0), blobs(r, 100, 0.97)),
    "a shift of 0.5 beside an sd of 100": lambda r: (
        r.normal(0, [1, 100], (200, 2)),
        r.normal([0.5, 0], [1, 100], (100, 2)),
    ),
}
TESTS = {
    "`mmd_test`": lambda x, y: mdq.mmd_test(x, y).p_value,
    "hyppo's MMD": lambda x, y: MMD().test(x, y)[1],
    "hyppo's Energy": lambda x, y: Energy().test(x, y)[1],
}


def table(*rows):
    for row in rows:
        print("|", " | ".join(row), "|", flush=True)


def power(repeats):
    """The share of p-values of 0.05 or less, with 200 rows against 100."""
    table(["difference", *TESTS], ["---"] * (1 + len(TESTS)))
    for name, case in CASES.items():
        samples = [case(np.random.default_rng(seed)) for seed in range(repeats)]
        shares = [np.mean([test(x, y) <= 0.05 for x, y in samples]) for test in TESTS.values()]
        table([name, *(f"{share:.2f}" for share in shares)])


def seconds(test, x, y):
    start = time.process_time()
    test(x, y)
    return time.process_time() - start


def timing():
    """Processor time of later calls. Permutations cost alike, so hyppo's 999 are scaled from 30."""

    def permuted(reps):
        return lambda x, y: MMD().test(x, y, reps=reps, auto=False)

    names = ["`mmd_test`", "with one kernel", "hyppo's MMD, bound", "hyppo's MMD, 999 permutations"]
    table(["rows", *names], ["---"] * 5)
    one = [lambda x, y: mdq.mmd_test(x, y, kernel=mdq.kernels.Gaussian(2.0))]
    permuted(2)(*CASES["no difference, 5-d"](np.random.default_rng(0)))  # hyppo compiles it.
    for n in [1500]:
        x, y = np.split(np.random.default_rng(0).normal(size=(n, 5)), [2 * n // 3])
        tests = [TESTS["`mmd_test`"], *one, TESTS["hyppo's MMD"]]
        times = [min(seconds(test, x, y) for _ in range(2)) for test in tests]
        times.append(times[-1] + (seconds(permuted(30), x, y) - times[-1]) * 999 / 30)
        table([f"{n:,}", *(f"{t:.3g} s" for t in times)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["power", "time"])
    parser.add_argument("--repeats", type=int, default=100)
    options = parser.parse_args()
    power(options.repeats) if options.table == "power" else timing()
