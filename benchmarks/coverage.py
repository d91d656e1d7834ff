"""How often `summarise`'s bars hold the truth: `python -m benchmarks.coverage [tuned] [peers]`.

Each of eight studies has one output of each kind, and is run on ten designs. The truth is from 2²⁰
Sobol points. The outputs that are used by default had no part in choosing any default; `tuned`
uses those that did. `peers` adds the errors of OpenTURNS on the first three designs' runs.
"""

import sys
import warnings

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

import mdq
from benchmarks.study import answers, by_openturns, figures, rms

SIZES = (
    (10, 2),
    (20, 3),
    (30, 10),
    (50, 2),
    (64, 5),
    (100, 20),
    (150, 8),
    (300, 12),
)  # Runs, inputs.
DESIGNS, PEER_DESIGNS = 10, 3
LAWS = stats.norm(), stats.uniform(-2, 4), stats.gumbel_r(-0.5, 0.8), stats.lognorm(0.4, -2, 2)

# Functions of two random projections u and v, and of the inputs x. Studies take them in turn.
TUNED = {
    "smooth": [
        lambda u, v, x: u + v**2 / 2,
        lambda u, v, x: np.exp(u / 3) + np.sin(v),
        lambda u, v, x: (u + v) ** 2,
        lambda u, v, x: np.tanh(u) * (2 + x[:, 0] / 2),
    ],
    "kinked": [lambda u, v, x: abs(u - 0.3) + v / 3, lambda u, v, x: np.maximum(u - 0.5, 0)],
    "stepped": [lambda u, v, x: 1.0 * (u > 1), lambda u, v, x: np.floor(u) + v / 4],
    "heavy-tailed": [lambda u, v, x: np.exp(0.8 * u), lambda u, v, x: u * v * abs(x[:, 0])],
}
FRESH = {
    "smooth": [
        lambda u, v, x: np.hypot(3 + u, 2 + v),
        lambda u, v, x: np.logaddexp(u, v / 2),
        lambda u, v, x: u * v + x[:, 1],
        lambda u, v, x: (5 + x[:, 0]) / (4 + np.tanh(v)) + np.cos(u),
    ],
    "kinked": [lambda u, v, x: np.minimum(u, v + 0.5), lambda u, v, x: abs(x[:, :3]).max(axis=1)],
    "stepped": [
        lambda u, v, x: u + 2.0 * (v < -0.7),
        lambda u, v, x: 1.0 * (u**2 + v**2 > 3),
        lambda u, v, x: np.round(2 * v),
    ],
    "heavy-tailed": [
        lambda u, v, x: np.sinh(u) + np.exp(v / 2),
        lambda u, v, x: special.ndtr(-x[:, 0]) ** -0.2 + v / 10,
        lambda u, v, x: u**3 + v,
    ],
}


def outputs(kinds, number, d):
    """The function from inputs to a study's outputs, one of each kind."""
    directions = np.random.default_rng([number, kinds is FRESH]).normal(size=(d, 2))
    directions = np.linalg.qr(directions)[0]
    chosen = [forms[number % len(forms)] for forms in kinds.values()]
    return lambda x: np.column_stack([f(*(x @ directions).T, x) for f in chosen])


def study(kinds, number, peers):
    """Errors and bars, by design, kind and figure; the peers' errors; and the count of warnings."""
    (n, d), errors, bars, others, warned = SIZES[number], [], [], [], 0
    laws, f = {f"x{j:02}": LAWS[j % len(LAWS)] for j in range(d)}, outputs(kinds, number, d)
    cube = qmc.Sobol(d, rng=1).random(2**20).clip(1e-9)
    everything = f(
        np.column_stack([law.ppf(u) for law, u in zip(laws.values(), cube.T, strict=True)])
    )
    limits = np.quantile(everything, 0.85, axis=0) - 1e-9
    truth = np.array([figures(*pair) for pair in zip(everything.T, limits, strict=True)])
    for key in range(DESIGNS):
        design = mdq.quantise(laws, n, key=key)
        y = f(np.column_stack(list(design.points.values())))
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = np.array(
                [answers(mdq.summarise(a, design), t) for a, t in zip(y.T, limits, strict=True)]
            )
        errors.append(found[:, 0] - truth)
        bars.append(found[:, 1])
        warned += bool(caught)
        if peers and key < PEER_DESIGNS:
            u = np.column_stack([law.cdf(design.points[name]) for name, law in laws.items()])
            fits = [by_openturns(u, column, cube[: 2**13]) for column in y.T]
            others.append(
                [
                    [figures(a, t) - right for a in pair]
                    for pair, t, right in zip(fits, limits, truth, strict=True)
                ]
            )
    return np.array(errors), np.array(bars), np.array(others), warned


def cells(values, form):
    return ", ".join(format(value, form) for value in values)


def main(words):
    kinds, peers = TUNED if "tuned" in words else FRESH, "peers" in words
    found = zip(*(study(kinds, number, peers) for number in range(len(SIZES))), strict=True)
    errors, bars, others, warned = map(np.array, found)
    covered, unit = abs(errors) <= 2 * bars + 1e-9, rms(errors.swapaxes(0, 1))
    widths = np.median(bars, axis=1) / np.where(unit > 0, unit, np.nan)
    heads = [
        "outputs",
        "within two errors",
        "all",
        "bar over error",
        "all",
        *["chaos", "kriging"] * peers,
    ]
    print("Each cell is for the mean, the sd, the 95% quantile and a tail of 15%.\n")
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for j, kind in enumerate(kinds):
        row = [
            kind,
            cells(covered[:, :, j].mean(axis=(0, 1)), ".0%"),
            f"{covered[:, :, j].mean():.0%}",
        ]
        row.append(cells(np.nanmedian(widths[:, j], axis=0), ".1f"))
        row.append(f"{np.nanmedian(widths[:, j]):.1f}")
        ours = rms(errors[:, :PEER_DESIGNS, j].swapaxes(0, 1))
        ours = np.where(ours > 1e-9, ours, np.nan)  # The quantile of a step may be exact.
        for k in range(2 * peers):
            row.append(
                cells(np.nanmedian(rms(others[:, :, j, k].swapaxes(0, 1)) / ours, axis=0), ".1f")
            )
        print(f"| {' | '.join(row)} |")
    print(f"\n{warned.sum()} of {DESIGNS * len(SIZES)} studies had a warning.")
    return errors, bars


if __name__ == "__main__":
    main(sys.argv[1:])
