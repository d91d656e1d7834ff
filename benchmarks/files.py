"""Read a CSV beside pandas; and thin a large one from the command line, in under 2 GiB.

Run as `python -m benchmarks.files [read|thin]`, on Linux or macOS. `thin` writes 400 MB, for
1,000,000 × 10 draws and their scores, to a temporary folder.
"""

import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np

ROWS, COLUMNS, PICKS, BLOCK = 1_000_000, 10, 100, 50_000


def write_files(draws, scores):
    """Draws from N(0, I), in blocks: a child's peak memory starts from its parent's."""
    rng = np.random.default_rng(0)
    with draws.open("w") as points, scores.open("w") as gradients:
        for file in (points, gradients):
            print(*(f"b{j}" for j in range(COLUMNS)), sep=",", file=file)
        for _ in range(ROWS // BLOCK):
            block = rng.normal(size=(BLOCK, COLUMNS))
            np.savetxt(points, block, "%.17g", ",")
            np.savetxt(gradients, -block, "%.17g", ",")


def read():
    """300,000 × 10, with few digits and with all. The best of five, taken in turn."""
    import pandas as pd

    import mdq

    x = np.random.default_rng(0).normal(size=(300_000, COLUMNS))
    header = ",".join(f"b{j}" for j in range(COLUMNS))
    print("| digits | `read_draws`, s | `pandas.read_csv`, s | ratio |\n|---|---|---|---|")
    for digits in (6, 17):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "draws.csv")
            np.savetxt(path, x, f"%.{digits}g", ",", header=header, comments="")
            calls = [partial(reader, path) for reader in (mdq.read_draws, pd.read_csv)]
            ours, theirs = np.min([[timeit(f, number=1) for f in calls] for _ in range(5)], axis=0)
            np.testing.assert_array_equal(
                calls[0]().points, np.loadtxt(path, delimiter=",", skiprows=1)
            )
        print(f"| {digits} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |")


def thin():
    with tempfile.TemporaryDirectory() as folder:
        draws, scores, out = (Path(folder, f"{name}.csv") for name in ("draws", "scores", "out"))
        write_files(draws, scores)
        size = draws.stat().st_size + scores.stat().st_size
        words = ["thin", draws, "--scores", scores, "-n", str(PICKS), "-o", out]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "mdq", *words], check=True)
        seconds = time.perf_counter() - start
        picked = np.loadtxt(out, delimiter=",", skiprows=1)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit / 2**30
    error = np.sqrt(np.mean(picked.mean(axis=0) ** 2))
    print(f"{ROWS:,} x {COLUMNS}, {size / 1e6:.0f} MB: {seconds:.1f} s, peak {peak:.2f} GiB")
    print(f"RMS error of the means: {error:.3f} ({PICKS} independent draws: {PICKS**-0.5:.3f})")
    if peak >= 2:
        sys.exit("the peak is over 2 GiB")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["thin", "read"]:  # thin first, while this process is small
        {"read": read, "thin": thin}[name]()
