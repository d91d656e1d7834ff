"""What each of the sampler's mechanisms is worth: `python -m benchmarks.ablation [names]`.

Each is switched off in turn, on targets that call for it. The errors are those of the weighted
draws, in normal scores, and each figure is the worst of three keys.
"""

import importlib
import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import jax
import numpy as np

import mdq
from benchmarks import hard, posteriors
from mdq._sampling.posterior import sample
from mdq.core._arguments import as_key

# The constants that switch a mechanism off, and its targets.
MECHANISMS = {
    "shortening": ({"hmc.STEEP": 1e9}, "crossed_effects exponential_ridge centred_schools"),
    "fine_steps": ({"schedule.FINER": 1}, "crossed_effects exponential_ridge centred_schools"),
    "refits": ({"schedule.REFITS": 0}, "crossed_effects exponential_ridge centred_schools"),
    "tail_restarts": ({"schedule.TAIL_RESTARTS": 0}, "exponential_ridge"),
    "restarts": (
        {"run.STUCK": 0, "run.SUNK": np.inf},
        "crossed_effects exponential_ridge far_and_thin",
    ),
    "repeats": ({"schedule.REPEATS": 0}, "far_and_thin"),
    "turned_axes": ({"adaptation.TURNING": np.inf}, "centred_schools crossed_effects"),
    "exact_layers": ({"adaptation.EXACT": 2}, "rosenbrock"),
    "level_shifts": ({"adaptation.BEYOND": (0, 0)}, "centred_schools crossed_effects"),
    "calibration": ({"calibration.ROWS_PER_CONTROL": 10**9}, "centred_schools"),
    "screening": ({"search.SCREENED": (1, 1)}, "five_apart"),
    "other_widths": ({"search.FIRST_WIDTHS": (0.1,)}, "spike"),
    "ridges": ({"paths.DRAGS": 1}, "ring"),
}


@contextmanager
def without(mechanism):
    """Switch a mechanism off, also in the stages that are already compiled."""
    with ExitStack() as stack:
        stack.callback(jax.clear_caches)
        for place, value in MECHANISMS[mechanism][0].items():
            module, name = place.split(".")
            module = importlib.import_module(f"mdq._sampling.{module}")
            stack.enter_context(mock.patch.object(module, name, value))
        jax.clear_caches()
        yield


def errors(found, reference):
    """The worst error of a mean and of an sd, in the reference's normal scores."""
    z = posteriors.normal_scores(found.x, np.sort(reference, axis=0))
    means = np.asarray(found.weights) @ z
    return abs(means).max(), abs(np.sqrt(np.asarray(found.weights) @ (z - means) ** 2) - 1).max()


def figures(name):
    log_p, reference = getattr(hard, name)()
    target, rows = mdq.Density(log_p, np.zeros(reference.shape[1])), []
    for key in range(3):
        found = sample(target, 100, as_key(key))
        doubted = any(found.faults.values()) or found.r_hat.max() > 1.05
        doubted = doubted or found.divergences > 0.01 * found.transitions
        rows.append((*errors(found, reference), found.gradients / 1000, doubted))
    mean, sd, gradients, _ = np.max(rows, axis=0)
    return f"{mean:.3f}, {sd:.3f}, {gradients:.0f}, {np.sum(rows, axis=0)[-1]:.0f}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    chosen = sys.argv[1:] or list(MECHANISMS)
    names = dict.fromkeys(name for each in chosen for name in MECHANISMS[each][1].split())
    whole = {name: figures(name) for name in names}
    print("| mechanism | target | with: mean, sd, 1,000s of gradients, warnings | without |")
    print("|---" * 4 + "|")
    for mechanism in chosen:
        with without(mechanism):
            for name in MECHANISMS[mechanism][1].split():
                print(f"| {mechanism} | {name} | {whole[name]} | {figures(name)} |", flush=True)
