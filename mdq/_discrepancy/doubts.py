"""What is wrong with a user's scores, or with rows that should be independent, in words."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdq._discrepancy.assessment import Names, comparable
from mdq._inputs.checks import warn
from mdq._inputs.gradients import detach
from mdq._pairwise.arrays import Numbers, Points, compiled_hastily, is_traced
from mdq._pairwise.rows import first_copy
from mdq._sampling.dependence import Dependence, serial_dependence
from mdq._sampling.stein import SteinTest, stein_test

REPEATS = 0.15  # Repeats that add a smaller share to a mean's variance hardly move a test's level.
FEW_VALUES = 8

_stein_test = compiled_hastily(stein_test)


def _of_scores(test: SteinTest, names: list[str]) -> str:
    pairs = sorted(zip(test.columns.tolist(), test.matches.tolist(), strict=True))
    if test.crossed:
        moved = [f"that for {names[k]} fits {names[j]}" for k, j in pairs if j != k]
        return (
            f"the scores' columns seem to be crossed: {', '.join(moved[:3])}. Pass them in the "
            "order of the points' columns"
        )
    if test.wrong_sign:
        flipped = [names[k] for k in np.sort(test.columns[test.signs < 0])]
        some = f" for {', '.join(flipped[:3])}" if 0 < len(flipped) <= len(pairs) / 2 else ""
        return (
            f"the scores seem to have the wrong sign{some}. They must be the gradient of log p, "
            "not of a loss or a potential energy, as the g_ columns of Stan's diagnostic file are"
        )
    return (
        "the scores seem unrelated to the points. Make sure that both have their rows in one "
        "order, and are of the same model and coordinates"
    )


def _of_edge(test: SteinTest, x: Numbers, names: list[str]) -> str:
    sizes = abs(np.asarray(test.normal))
    main = [i for i in np.argsort(-sizes)[:3] if sizes[i] > sizes.max() / 4]
    place = "the points stop at an edge all round"
    if len(main) > 1:
        across = ", ".join(names[j] for j in np.sort(test.columns[np.array(main)]))
        place = f"the points stop at an edge across {across}, as ordered parameters do"
    elif main:
        j = int(test.columns[main[0]])
        end = x[:, j].max() if test.normal[main[0]] > 0 else x[:, j].min()
        place = f"coordinate {j} of the points stops at {end:.4g} ({names[j]})"
    return (
        f"{place}, where the density is not small. If the density ends there, pass a Density with "
        "its bounds, or unconstrained points and their scores; if not, the points miss that tail"
    )


def examine_scores(
    x: Numbers,
    scores: Numbers,
    weights: Numbers | None,
    names: Names,
    worth: Numbers | None = None,
    *,
    edges: bool = True,
) -> tuple[SteinTest, str]:
    """The test of rows and scores; and if it is eager and finds them broken, its words.

    Points that were placed, and not drawn, end abruptly by design: for them, ask for no edges.
    """
    x, scores, weights, worth = detach((x, scores, weights, worth))
    rows, units = x, np.ones(x.shape[1])
    if isinstance(x, np.ndarray) and not is_traced(weights):  # So that float32 can hold both.
        x = x if weights is None else x[np.asarray(weights) > 0]
        span = np.ptp(x, axis=0)
        rows = (rows - np.median(x[:: len(x) // 64 + 1], axis=0)) / np.where(span > 0, span, 1)
        scores = (scores * span).clip(-1e17, 1e17)
        units = (span / (span.max() or 1)).clip(1e-30)
    test = _stein_test(rows, scores, weights, worth, units)
    test = test if is_traced(test) else jax.device_get(test)
    test = test._replace(edge=test.edge & edges)
    if is_traced(test) or not test.broken:
        return test, ""
    names = list(names() if callable(names) else names)
    causes = [_of_scores(test, names)] if test.wrong_sign | test.crossed | test.unrelated else []
    causes += [_of_edge(test, x, names)] if test.edge else []
    return test, ". Or else ".join(causes)


def doubt_scores(
    x: Numbers,
    scores: Numbers,
    weights: Numbers | None,
    names: Names,
    worth: Numbers | None = None,
    *,
    edges: bool = True,
) -> SteinTest:
    """`examine_scores`, with a warning."""
    test, message = examine_scores(x, scores, weights, names, worth, edges=edges)
    if message:
        warn(f"Stein's identity fails, so the result may be wrong: {message}")
    return test


@compiled_hastily
def _dependence(samples: tuple[Points, ...]) -> list[tuple[Dependence, Array, Array, Array]]:
    """For each sample: its chains, and its distinct rows, its equal pairs and those with others."""
    pooled, found, start = jnp.concatenate(samples), [], 0
    first = first_copy(pooled)
    everywhere = jnp.bincount(first, length=len(pooled)).astype(float)
    for x in samples:
        own = jnp.bincount(first[start : start + len(x)], length=len(pooled)).astype(float)
        pairs, shared = jnp.sum(own * (own - 1)), jnp.sum(own * (everywhere - own))
        expected = shared * (len(x) - 1) / max(len(pooled) - len(x), 1)
        found.append((serial_dependence(x), jnp.sum(own > 0), pairs, expected))
        start += len(x)
    return found


def doubt_independence(samples: dict[str, Numbers], way_out: str) -> None:
    """Warn of a sample whose rows are chains, or repeat more than they match another sample's."""
    if is_traced(samples, jax.device_put(0)):
        return
    rows = [np.asarray(x, float) for x in samples.values()]
    scaled = tuple(comparable(np.vstack(rows), None, *rows)[1:])
    with jax.enable_x64(True):  # In float32, rows would be equal by chance.
        results = jax.device_get(_dependence(scaled))
    for (name, x), (chains, distinct, pairs, expected) in zip(
        samples.items(), results, strict=True
    ):
        # Few distinct values are a discrete law's; so are those that another sample shares.
        repeated = pairs > REPEATS * len(x) + 3 * expected + 20 * expected**0.5 + 2
        if chains.found and chains.lag == 1:
            cause = f"neighbouring rows of {name} are alike, as in a Markov chain"
        elif repeated and distinct > FEW_VALUES * (len(samples) > 1):
            cause = f"{name} has only {distinct} distinct rows of {len(x)}, as after resampling"
        elif chains.found:
            cause = (
                f"rows of {name} that are {chains.lag} apart are alike, as in interleaved chains"
            )
        else:
            continue
        warn(f"{cause}, so the p-value is too small; {way_out}")
