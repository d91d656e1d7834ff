"""Thin a CSV of 1,000,000 × 10 draws and its scores from the command line, in under 2 GiB.

Run as `python -m benchmarks.files`, on Linux or macOS. It writes 400 MB to a temporary folder.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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


def main():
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
    main()
