"""Race mdq against its peers: `python -m benchmarks.peers [job ...]`.

Each peer is installed in an environment of its own, under MDQ_PEERS or `benchmarks/.peers`.
Answers are compared first. Contenders are then timed in turns, so that all meet the same noise.
"""

import argparse
import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
HOME = Path(os.environ.get("MDQ_PEERS", HERE / ".peers"))
JAX = [f"jax=={version('jax')}", *os.environ.get("MDQ_JAX_EXTRA", "").split()]
PACKAGES = {
    "coreax": ["coreax==1.0.0", *JAX],
    "goodpoints": ["goodpoints==0.6.3", "qpsolvers", "tqdm", *JAX],
    "stein_thinning": ["stein-thinning==0.2.0"],
    "blackjax": ["blackjax==1.7.1", *JAX],
    "twinning": ["twinning==1.0.1"],
    "torch": ["torch==2.13.0", "pykeops==2.3", "ksddescent", "scipy", "matplotlib"],
}
# The job, its sizes (n, d, picks), the peers, and how far answers may differ.
RACES = [
    *[("ksd", (2048, d, 0), ["coreax", "keops"], 1e-3) for d in (2, 10, 50)],
    ("gradient", (2048, 10, 0), ["keops", "dense"], 1e-3),
    ("mmd", (2048, 10, 0), ["coreax"], 1e-3),
    ("thin", (100_000, 4, 200), ["goodpoints", "stein_thinning"], 0),
    *[("thin", (100_000, d, 100), ["goodpoints"], 0) for d in (10, 20, 33, 38, 100)],
    ("herd", (20_000, 4, 200), ["coreax"], 0),
    ("svgd", (1024, 10, 0), ["blackjax"], 1e-3),
    ("median", (1024, 10, 0), ["blackjax"], 0.1),  # mdq takes the median of a subsample.
    *[("descent", (500, d, 0), ["ksddescent"], 1e-3) for d in (2, 10)],
]


def python_for(name):
    """The interpreter of a contender's environment, which is made if it is missing."""
    name = "torch" if name in ("keops", "ksddescent") else name
    if name not in PACKAGES:
        return sys.executable
    folder = HOME / name
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run(
            [folder / "bin/python", "-m", "pip", "install", "-q", *PACKAGES[name]], check=True
        )
        (folder / "ready").touch()
    return folder / "bin/python"


class Contender:
    def __init__(self, name, *arguments):
        command = [python_for(name), "-m", "benchmarks.contenders", name, json.dumps(arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        # Contenders wait for their turns side by side, so none may claim a whole accelerator.
        shared = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        self.name, self.process = (
            name,
            subprocess.Popen(command, cwd=HERE.parent, env=shared, **pipes),
        )
        self.setting, self.answer, self.first = self._reply()
        self.times = []

    def _reply(self):
        for line in self.process.stdout:
            if line.startswith("@"):
                return json.loads(line[1:])
        raise RuntimeError(f"{self.name} stopped with no answer")

    def time(self):
        if sum(self.times) < 5:
            print(file=self.process.stdin, flush=True)
            self.times.append(self._reply())


def race(job, sizes, names, tolerance):
    peers = [Contender(name, job, *sizes, None) for name in names]
    ours = Contender("mdq", job, *sizes, peers[0].answer[0])
    for peer in peers:
        np.testing.assert_allclose(ours.answer, peer.answer, rtol=tolerance, err_msg=peer.name)
    for contender in [*peers, ours] * 5:
        contender.time()
    for contender in [*peers, ours]:
        contender.process.communicate()
    n, d, picks = sizes
    label = f"{job}, {n:,} × {d}" + (f" → {picks}" if picks else "")
    return [
        (label, f"{p.name} {p.setting}".strip(), min(p.times), min(ours.times), p.first, ours.first)
        for p in peers
    ]


def draw(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 0.28 * len(rows) + 1), layout="constrained")
    ax, ratios = figure.subplots(), [row[2] / row[3] for row in rows]
    bars = ax.barh([f"{row[0]}: {row[1].split()[0]}" for row in rows], ratios, log=True)
    ax.bar_label(bars, [f"{ratio:.3g}×" for ratio in ratios], padding=3)
    ax.set(
        xlabel="the peer's time ÷ mdq's, in later calls",
        xlim=(min(1, 0.8 * min(ratios)), 2 * max(ratios)),
    )
    ax.invert_yaxis()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=" ".join(dict.fromkeys(r[0] for r in RACES)))
    parser.add_argument("--out", type=Path, default=HERE / "results", help="for the table and plot")
    options, rows = parser.parse_args(), []
    lines = [
        "| work | peer | later calls: peer, ms | mdq, ms | ratio | first calls, s |",
        "|---" * 6 + "|",
    ]
    print(*lines, sep="\n")
    for entry in (entry for entry in RACES if not options.jobs or entry[0] in options.jobs):
        for row in race(*entry):
            label, name, theirs, ours, their_first, our_first = row
            times = f"{1e3 * theirs:,.1f} | {1e3 * ours:,.1f} | **{theirs / ours:.1f}×**"
            lines.append(f"| {label} | {name} | {times} | {their_first:.1f}, {our_first:.1f} |")
            print(lines[-1], flush=True)
            rows.append(row)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "peers.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    draw(rows, options.out / "peers.png")


if __name__ == "__main__":
    main()
