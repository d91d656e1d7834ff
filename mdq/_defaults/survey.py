"""What the methods learn of a Density from draws: a start, a shape, a fit and a verdict."""

from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from mdq._defaults import sampling
from mdq._discrepancy.judging import Check, Evidence, faults_of_draws, judge
from mdq._discrepancy.problem import Problem, pose
from mdq._inputs.checks import as_count
from mdq._inputs.progress import progress
from mdq._inputs.runs import read_run
from mdq._inputs.space import Space
from mdq._sampling import sampler, whitening
from mdq._sampling.evaluator import Evaluator, Rows, Values, own_arithmetic
from mdq._solvers import matching
from mdq._targets.density import Density

TRY_FLOAT64 = (
    ". A model that loses its precision in float32, as a Cholesky factor often does, fails in this "
    'way too: try jax.config.update("jax_enable_x64", True)'
)


class Survey:
    """Draws from a Density, made here or handed over, for placing n points and judging them."""

    def __init__(
        self,
        target: Density,
        n: int,
        rng: np.random.Generator,
        draws: Any = None,
        budget: Any = None,
    ) -> None:
        self.target, self.n, self.rng = target, n, rng
        self.given, self.capped = draws is not None, budget is not None
        ample = max(1, n / sampling.MANY_POINTS) * sampling.BUDGET
        budget = ample if budget is None else as_count(budget, "budget")
        with progress(None, "quantise", unit=" gradients") as bar, np.errstate(all="ignore"):
            self.evaluate = Evaluator(target, budget, bar.update)
            # The points are scored at the end, and again if some have strayed.
            reserve = (1 + (budget > 4 * n)) * (n + -n % self.evaluate.width)
            with self.evaluate.within(max(budget - reserve, 0)):
                if draws is None:
                    position = np.asarray(target.space.origin(), float)
                    phase = partial(bar.set_description_str, refresh=False)
                    self.sample = sampler.draw(self.evaluate, position, n, rng, phase)
                else:
                    self.sample = self._adopt(draws)
        self.evaluate.budget, self.evaluate.report = np.inf, int
        self.gradients = None if self.given else self.evaluate.count

    def _adopt(self, draws: Any) -> sampler.Sample:
        draws, divergences = read_run(draws)
        run = pose(draws, self.target, name="draws", weights=None, ordered=True)
        x = np.asarray(run.x, float)
        weights = None if run.weights is None else np.asarray(run.weights, float)
        if len(np.unique(x, axis=0)) < sampling.FEWEST_DRAWS:
            raise ValueError(
                f"draws has under {sampling.FEWEST_DRAWS} distinct rows; pass the whole run, or "
                "leave draws out"
            )
        sample = sampler.adopt(self.evaluate, x, weights, run.chains)
        return sample._replace(divergences=divergences, transitions=len(x))

    @property
    def is_plain(self) -> bool:
        """Whether there is one mode, with no funnel or ridge, and gradients to spare for KSD."""
        simple = len(self.sample.strata) == 1 and not self.sample.strata[0].frame.bends
        return simple and self.evaluate.in_jax and not self.given and not self.capped

    def shape(self, *, core: bool) -> tuple[Values, Rows]:
        """The mean, and a factor of the modes' mean covariance.

        The core's heeds the scores too, and so is narrower across a curved ridge.
        """
        mean, cov = 0.0, 0.0
        for stratum in self.sample.strata:
            some = whitening.subsample(len(stratum.x), sampling.SCORED_DRAWS)
            x, share = stratum.x[some], stratum.weights.sum()
            centre, factor = (
                whitening.of_target(x, self.evaluate(x)[1]) if core else whitening.of_sample(x)
            )
            mean, cov = mean + share * centre, cov + share * factor @ factor.T
        return np.asarray(mean), np.linalg.cholesky(cov + 1e-12 * np.diag(np.diag(cov)))

    def pool(self, count: int) -> Rows:
        """So many draws, with each mode in its share."""
        x, shares = sampler.pooled(self.sample.strata)
        rows = np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count)
        return self.rng.permutation(x[rows.clip(max=len(x) - 1)])

    @cached_property
    def objective(self) -> matching.Matching:
        space = self.target.space
        decode = partial(_columns, space) if space.bounds or space.constrain else None
        with own_arithmetic():
            return matching.Matching(self.sample.strata, self.n, decode)

    def start(self) -> Rows:
        """Evenly spread draws for a descent on KSD, which should start a little wide."""
        x, labels = self.objective.start()
        centres = np.array([s.weights @ s.x / s.weights.sum() for s in self.sample.strata])[labels]
        wider = centres + sampling.WIDENING * (x - centres)
        with np.errstate(all="ignore"):
            return np.where(np.isfinite(self.evaluate(wider)[0])[:, None], wider, x)

    def fit(self, init: Rows | None, **options: Any) -> tuple[matching.Fit, Rows]:
        """Points fitted to the draws, and their scores. A stray goes to the nearest draw."""
        objective, strata = self.objective, self.sample.strata
        with progress(None, "fitting", unit=" steps") as bar, np.errstate(all="ignore"):
            x, labels = objective.start() if init is None else (init, objective.label(init))
            fit = matching.fit(objective, x, labels, report=bar.update, **options)
            heights, scores = self.evaluate(fit.x)
            floor = min(stratum.lowest for stratum in strata) - sampling.STRAY
            if options["steps"] and (strays := ~(heights > floor)).any():
                fit.x[strays] = objective.nearest(fit.x[strays])
                heights[strays], scores[strays] = self.evaluate(fit.x[strays])
        if np.isinf(heights).any():
            raise ValueError(
                f"{'the result' if init is None else 'init'}: the log-density or its gradient "
                f"is not finite at row {np.isinf(heights).argmax()}; give the Density its bounds"
                + (", or raise budget" if self.sample.spent else "")
            )
        return fit, scores

    @own_arithmetic()
    def check(self, x: Rows, weights: Values) -> tuple[Check, str]:
        """The verdict on points; and, if they fail, a warning that says what to do."""
        sample = self.sample
        ess, r_hat = sample.mixing or (None, None)
        worth = None if ess is None else ess * (1 if self.given else sampling.HELD_OUT)
        counts = sample.divergences, sample.transitions, self.gradients
        judges, space = sampler.pooled(sample.judges), self.target.space
        evidence = Evidence(*judges, worth, ess, r_hat, *counts, sample.faults)
        check, faults = judge(x, weights, evidence, [""] * x.shape[1])
        if check.ok:
            return check, ""
        names = _names(space, x[0])  # Finding them may compile, so only a failure pays for it.
        check, faults = judge(x, weights, evidence, names)
        if not faults_of_draws(evidence, len(x), names):
            cure = "Use mdq.quantise with its defaults, which fits the points to the draws"
        elif self.given:
            cure = "Run the sampler for longer or reparameterise the model, or leave draws out"
        elif sample.spent and self.capped:
            cure = "Raise budget, or pass a run of your own as draws"
        else:
            cure = (
                "Make sure that the density is not improper and has its bounds; reparameterise it, "
                "raise budget, or pass a run of your own as draws"
            )
        in_float32 = self.evaluate.in_jax and not jax.enable_x64.value
        if sample.divergences and not self.given and in_float32:
            cure += TRY_FLOAT64
        return check, f"the points may be wrong: {faults}. {cure}"


def _columns(space: Space, z: Rows) -> Rows:
    """The position's variables at each row of unconstrained coordinates, as one matrix."""
    points = space.decode(z)
    points = {key: points[key] for key in space.position} if space.named else points
    return np.hstack([np.asarray(a, float).reshape(len(z), -1) for a in jax.tree.leaves(points)])


def _names(space: Space, z: Values) -> list[str]:
    """The user's name for each unconstrained coordinate: that of the value which it moves most."""
    names = Problem(None, space).names
    if space.constrain is None:
        return names
    step = 0.1 * np.eye(len(z))
    ahead, behind = np.split(_columns(space, np.vstack([z + step, z - step])), 2)
    return [names[j] for j in np.nan_to_num(abs(ahead - behind)).argmax(axis=1)]
