"""How good the defaults are, judged by reference draws that they never saw.

`python -m benchmarks.quality [easy | hard | others | alarms] [float32] [names of targets]`
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import mdq
from benchmarks import hard, posteriors

KEYS = range(5)
SYNTHETIC = posteriors.normal_50, posteriors.two_modes, posteriors.student_t
GROUPS = {"easy": (*posteriors.REAL, *SYNTHETIC), "hard": hard.STANDARD, "others": hard.OTHERS}


def quantise(target, n, key):
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mdq.AccuracyWarning)
        result = mdq.quantise(target, n, key=key)
    return result, any(issubclass(w.category, mdq.AccuracyWarning) for w in caught)


def table(makers):
    """Each cell is the median over the keys, and the worst."""
    heads = "mean error", "worst mean", "sd error", "energy", "plain mean error", "plain sd error"
    print(f"| target | d | {' | '.join(heads)} | gradients, 1,000s | warned | wrong in silence |")
    print("|---" * 11 + "|")
    for make in makers:
        log_p, reference = make()
        judge, d = posteriors.RankJudge(reference), reference.shape[1]
        target, rows, warned, silent = mdq.Density(log_p, np.zeros(d)), [], 0, 0
        for key in KEYS:
            result, warning = quantise(target, 100, key)
            x = (np.asarray(result.points, float) - reference.mean(axis=0)) / reference.std(axis=0)
            plain = np.sqrt(np.mean(x.mean(axis=0) ** 2)), abs(x.std(axis=0) - 1).max()
            rows.append((*judge.errors(result.points), *plain, result.check.gradients / 1000))
            warned += warning
            silent += not warning and (np.array(rows[-1])[[0, 2, 3]] > [0.1, 0.25, 1]).any()
        forms = ".3f", ".3f", ".3f", ".2f", ".3f", ".2f", ".0f"
        columns = zip(np.median(rows, axis=0), np.max(rows, axis=0), forms, strict=True)
        cells = " | ".join(f"{typical:{form}}, {worst:{form}}" for typical, worst, form in columns)
        print(f"| {make.__name__} | {d} | {cells} | {warned} | {silent} |", flush=True)


def _easy(kind, whitener, x):
    z = whitener @ (x - 1)
    normal, logistic = -jnp.sum(z**2) / 2, jnp.sum(z - 2 * jax.nn.softplus(z))
    skewed, student = jnp.sum(3 * z - jnp.exp(z.clip(max=50))), -5.5 * jnp.log1p(z**2 / 10).sum()
    return jnp.stack([normal, logistic, skewed, student])[kind]


def alarms(calls=200):
    """Random correlated normal, logistic, log-gamma and Student targets, and random n."""
    rng, warned = np.random.default_rng(0), 0
    for call in range(calls):
        d, n = rng.choice([1, 2, 5, 12]), rng.choice([10, 30, 100])
        whitener = (np.eye(d) + 0.3 * rng.normal(size=(d, d))) * np.exp(rng.normal(size=d))
        target = mdq.Density(Partial(_easy, np.asarray(call % 4), whitener), np.zeros(d))
        result, warning = quantise(target, n, call)
        if warning:
            print(f"call {call}, d = {d}, n = {n}: {result.check}", flush=True)
        warned += warning
    print(f"{warned} of {calls} calls warned")


if __name__ == "__main__":
    group, *words = sys.argv[1:] or ["easy"]
    jax.config.update("jax_enable_x64", "float32" not in words)
    if group == "alarms":
        alarms()
    else:
        table([make for make in GROUPS[group] if make.__name__ in words] or GROUPS[group])
