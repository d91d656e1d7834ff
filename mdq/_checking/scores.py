"""What is wrong with scores that break Stein's identity, in words."""

import numpy as np

from mdq._checking.report import Names, names_in
from mdq._inputs.digits import comparable_scores
from mdq._runtime.compiling import compiled_hastily
from mdq._runtime.gradients import detach
from mdq._runtime.host import eager_only, is_known_true, to_host
from mdq._runtime.sharding import gather
from mdq._statistics.stein import SteinTest, stein_test
from mdq._targets.problem import Problem
from mdq.core._arrays import Numbers, subsample
from mdq.kernels._warning import warn

# Textbook Stein thinning takes less time than the test of its scores takes to compile. So that runs
# only if so many rows give a reason, by so many standard errors.
SCREENED_ROWS, SCREEN = 2048, 3.5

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
        f"{place}, where the density is not small. Unless the density ends there, the points miss "
        "that tail; if it does, say so by a Density's bounds, or pass unconstrained points"
    )


def examine_scores(
    x: Numbers, scores: Numbers, weights: Numbers | None, names: Names, *, edges: bool = True
) -> tuple[SteinTest, str]:
    """The test of rows and scores; and if it is eager and finds them broken, its words.

    Points that were placed, and not drawn, end abruptly by design: for them, ask for no edges.
    """
    x, scores, weights = detach((x, scores, weights))
    rows, scores, units = comparable_scores(x, scores, weights)
    test = to_host(_stein_test(rows, scores, weights, units))
    test = test._replace(edge=test.edge & edges)
    if not is_known_true(test.broken):
        return test, ""
    x, names = x if weights is None else x[np.asarray(weights) > 0], names_in(names)
    causes = [_of_scores(test, names)] if test.contradicted else []
    causes += [_of_edge(test, x, names)] if test.edge else []
    return test, ". Or else ".join(causes)


@eager_only
def _looks_suspect(x: np.ndarray, scores: np.ndarray, w: np.ndarray) -> bool:
    """Whether some score does not clearly pull its own coordinate back, or the rows show an edge.

    An edge skews the rows, or lightens their tails, along an axis or along the mean score.
    """
    u, drift, error = x - w @ x, w @ scores, SCREEN * np.sqrt(w @ w)
    with np.errstate(all="ignore"):
        pulls = u * (scores - drift)
        pulled = (w @ pulls < -error * np.sqrt(w @ pulls**2)).all()
        t = np.column_stack([u, u @ drift])
        t /= np.sqrt(w @ t**2)
        cubes = t * t * t
        skewness, kurtosis = w @ cubes / 6**0.5, (w @ (cubes * t) - 3) / 24**0.5
    return not (pulled and (abs(skewness) < error).all() and (kurtosis > -error).all())


@eager_only
def screen_scores(problem: Problem, weights: Numbers) -> None:
    """Warn of broken scores. Some rows are tested, if a quick look at them gives a reason."""
    rows = subsample(len(problem.x), SCREENED_ROWS)
    x, w = to_host((gather(problem.x, rows), gather(weights, rows)))
    scores = to_host(problem.scores_at(rows, x))
    if w.any() and _looks_suspect(x, scores, w := w / w.sum()):
        _, cause = examine_scores(x, scores, w, problem.flat_names)
        if cause:
            warn(f"Stein's identity fails, so the result may be wrong: {cause}")
