"""How good the defaults are, judged by reference draws that they never saw.

`python -m benchmarks.quality GROUP [float32] [jit] [keys=5] [names of targets]`

The groups are easy, hard, others, unseen, tail and alarms.
"""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import mdq
from benchmarks import hard, models, posteriors, unseen

SYNTHETIC = posteriors.normal_50, posteriors.two_modes, posteriors.student_t
GROUPS = {"easy": (*posteriors.REAL, *SYNTHETIC), "hard": hard.STANDARD, "others": hard.OTHERS}
GROUPS["unseen"] = unseen.TARGETS


def quantise(target, n, key):
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mdq.AccuracyWarning)
        result = mdq.quantise(target, n, key=key)
    return result, any(issubclass(w.category, mdq.AccuracyWarning) for w in caught)


def under_jit(target):
    """The same in one compiled program, where a failed check stands for the warning."""
    compiled = jax.jit(lambda key: mdq.quantise(target, 100, key=key))
    return lambda key: (result := compiled(key), not result.check.ok)


def table(makers, keys, traced):
    """Each cell is the median over the keys, and the worst."""
    heads = "mean error", "worst mean", "sd error", "energy", "plain mean error", "plain sd error"
    print(f"| target | d | {' | '.join(heads)} | gradients, 1,000s | warned | wrong in silence |")
    print("|---" * 11 + "|")
    for make in makers:
        log_p, reference = make()
        judge, d = posteriors.RankJudge(reference), reference.shape[1]
        target, rows, warned, silent = mdq.Density(log_p, np.zeros(d)), [], 0, 0
        run = under_jit(target) if traced else partial(quantise, target, 100)
        for key in range(keys):
            result, warning = run(key)
            x = (np.asarray(result.points, float) - reference.mean(axis=0)) / reference.std(axis=0)
            plain = np.sqrt(np.mean(x.mean(axis=0) ** 2)), abs(x.std(axis=0) - 1).max()
            rows.append((*judge.errors(result.points), *plain, result.check.gradients / 1000))
            warned += warning
            silent += not warning and (np.array(rows[-1])[[0, 2, 3]] > [0.1, 0.25, 1]).any()
        forms = ".3f", ".3f", ".3f", ".2f", ".3f", ".2f", ".0f"
        columns = zip(np.median(rows, axis=0), np.max(rows, axis=0), forms, strict=True)
        cells = " | ".join(f"{typical:{form}}, {worst:{form}}" for typical, worst, form in columns)
        print(f"| {make.__name__} | {d} | {cells} | {warned} | {silent} |", flush=True)


def tail(keys=20):
    """The plain means of a posterior with a heavy tail, in its sds."""
    model, args, moments = models.one_compartment()
    target, errors, warned = mdq.from_numpyro(model, args), [], 0
    for key in range(keys):
        result, warning = quantise(target, 100, key)
        errors.append([(result.points[k].mean() - mean) / sd for k, (mean, sd) in moments.items()])
        warned += warning
    worst = (f"{k} {error:.3f}" for k, error in zip(moments, np.abs(errors).max(0), strict=True))
    print(f"worst of {keys} keys: {', '.join(worst)}; {warned} warned")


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
    if group in GROUPS:
        keys = next((int(word[5:]) for word in words if word.startswith("keys=")), 5)
        named = [make for make in GROUPS[group] if make.__name__ in words]
        table(named or GROUPS[group], keys, "jit" in words)
    else:
        {"alarms": alarms, "tail": tail}[group]()
