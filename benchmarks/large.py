"""Large data: `python -m benchmarks.large [sums | errors | picks | growth | points | labels]`.

Times are of a later call, unless a column says that they are of the first.
"""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import mdq
from benchmarks.thinning import ROOT, ask, gaussian_judge, skewed
from mdq.kernels import Energy, Gaussian, Sliced


def timed(call, calls=2):
    """The answer, the seconds of the first call, and the least of the later ones."""
    times = []
    for _ in range(calls):
        start, answer = time.perf_counter(), call()
        np.asarray(getattr(answer, "discrepancy", answer))
        times.append(time.perf_counter() - start)
    return answer, times[0], min(times[1:], default=np.nan)


def table(*columns):
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def squared(x, y, kernel):
    return float(mdq.mmd(x, y, kernel=kernel, squared=True))


def sums():
    table("kernel", "rows in each", "exact, s", "sliced, s", "ratio", "error of D²")
    rng = np.random.default_rng(0)
    for base in (Energy(), Gaussian(10**0.5)):
        for n in (20_000, 200_000):
            x, y = rng.normal(size=(n, 10)), rng.normal(0.1, 1.1, (n, 10))
            exact, first, later = timed(lambda: squared(x, y, base), 1 + (n < 1e5))  # noqa: B023
            found, _, fast = timed(lambda: squared(x, y, Sliced(base)), 4)  # noqa: B023
            slow, name = np.fmin(first, later), type(base).__name__
            row(
                name,
                f"{n:,}",
                f"{slow:.2f}",
                f"{fast:.3f}",
                f"{slow / fast:.0f}",
                f"{found / exact - 1:+.1%}",
            )


def errors():
    """The RMS relative error of D² over twenty keys, for two samples of 2,000 rows."""
    counts, rng = (16, 64, 256, 1024), np.random.default_rng(0)
    table("kernel", "d", "samples", *(f"{count} directions" for count in counts))
    for d in (3, 10, 100, 1000):
        x, y = rng.normal(size=(2, 2000, d))
        for base in (Energy(), Gaussian(d**0.5)):
            for name, other in (("unlike", 0.1 + 1.1 * y), ("of one law", y)):
                exact, cells = squared(x, other, base), []
                for count in counts:
                    each = [squared(x, other, Sliced(base, count, key=key)) for key in range(20)]
                    cells.append(f"{np.mean((np.array(each) / exact - 1) ** 2) ** 0.5:.1%}")
                row(type(base).__name__, d, name, *cells)


def picks(*names):
    table("library", "first call, s", "later call, s", "MMD²: narrow", "middle", "wide")
    x = skewed(131_072, 8)
    judge = gaussian_judge(x)
    for name in names or ("mdq", "twinning", "goodpoints", "coreax"):
        (rows, first), *later = ask(
            name, [x[None]] * (4 if name in ("mdq", "twinning") else 2), 4096
        )
        least = min(seconds for _, seconds in later)
        row(name, f"{first:.2f}", f"{least:.2f}", *(f"{error:.3f}" for error in judge(rows)))


def growth(rows=None):
    """Each size runs in a process of its own, which has its own peak of memory."""
    if rows is None:
        table("rows", "first call, s", "later call, s", "peak, GiB")
        for size in ("100000", "1000000"):
            command = [sys.executable, "-m", "benchmarks.large", "growth", size]
            subprocess.run(command, cwd=ROOT, check=True)
        return
    x = skewed(int(rows), 8)
    _, first, later = timed(lambda: mdq.thin(x, 4096), 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in KiB.
    row(f"{len(x):,}", f"{first:.1f}", f"{later:.2f}", f"{peak:.2f}")


def points():
    """9,999 points are the most that are fitted by all pairs."""
    table("rows", "points", "first call, s", "MMD²: narrow", "middle", "wide")
    for rows, n in ((100_000, 9999), (100_000, 10_000), (500_000, 50_000)):
        x = skewed(rows, 8)
        result, first, _ = timed(lambda: mdq.quantise(x, n), 1)  # noqa: B023
        found = gaussian_judge(x, 512)(np.asarray(result.points))
        row(f"{rows:,}", f"{n:,}", f"{first:.0f}", *(f"{error:.3f}" for error in found))


def labels():
    """The accuracy of logistic regression, over twenty splits. Only the digits were tuned on."""
    from sklearn import datasets
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import train_test_split
    from sklearn.preprocessing import scale

    warnings.simplefilter("ignore", mdq.AccuracyWarning)
    table("data", "points", "moved", "picked", "random rows of each label", "all rows")
    for name, n in (("digits", 50), ("wine", 9), ("breast_cancer", 10)):
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        x, scores = x / 16 if name == "digits" else scale(x), []
        for seed in range(20):
            a, unseen, b, truth = train_test_split(x, y, train_size=0.7, random_state=seed)
            moved, picked = mdq.quantise(a, n, by=b), mdq.thin(a, n, by=b)
            counts = zip(*np.unique(picked.groups, return_counts=True), strict=True)
            some = np.concatenate([np.flatnonzero(b == label)[:count] for label, count in counts])
            sets = (
                (moved.points, moved.groups),
                (picked.points, picked.groups),
                (a[some], b[some]),
                (a, b),
            )
            models = [LogisticRegression(C=10, max_iter=2000).fit(*each) for each in sets]
            scores.append([model.score(unseen, truth) for model in models])
        row(
            name,
            n,
            *(
                f"{m:.3f} ± {s:.3f}"
                for m, s in zip(np.mean(scores, 0), np.std(scores, 0), strict=True)
            ),
        )


if __name__ == "__main__":
    job, *words = sys.argv[1:] or ["sums"]
    {f.__name__: f for f in (sums, errors, picks, growth, points, labels)}[job](*words)
