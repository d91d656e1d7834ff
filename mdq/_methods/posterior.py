"""The door to a Density's draws: getting them, fitting points to them, and checking the points."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from mdq._checking.report import Check, assess, run_evidence
from mdq._checking.verdict import Evidence
from mdq._discrepancy import default_kernels
from mdq._discrepancy.assembly import zero_mean
from mdq._discrepancy.problem import Problem, pose
from mdq._discrepancy.zero_mean import discrepancy
from mdq._inputs.checks import as_count, unless, warn
from mdq._inputs.columns import ChosenColumns
from mdq._inputs.compiling import compiled_hastily
from mdq._inputs.control import in_batches, when
from mdq._inputs.host import eager_only, to_host
from mdq._inputs.limits import require_at_most
from mdq._inputs.sharding import gather
from mdq._inputs.space import Space
from mdq._methods.arguments import PointsLike
from mdq._methods.result import PointSet, with_reference
from mdq._pairwise.arrays import Key, Numbers, Points, Weights, namespace
from mdq._pairwise.rows import systematic
from mdq._sampling.adoption import adopt
from mdq._sampling.model import log_p_and_scores
from mdq._sampling.pool import HELD_OUT, Sample
from mdq._sampling.posterior import sample
from mdq._sampling.whitening import FULL_DIMENSIONS, sample_frame
from mdq._solvers import fitting
from mdq._solvers.fitting import Fit, Options
from mdq._targets.density import Density

MOST_POINTS, MOST_DIMENSIONS = 20_000, 20_000
FEWEST_DRAWS = 10  # Fewer distinct draws have no shape to learn.
STRAY = 3.0  # A point this far below the lowest draw's log-density has left the mass.
WIDENING = 1.15  # KSD draws a tail in readily but is slow to push one out, so it starts wide.
DECODED_ROWS = 512  # Rows are decoded in batches of one size, so that a model compiles once.
TRY_FLOAT64 = (
    ". A model that loses its precision in float32, as a Cholesky factor often does, fails in this "
    'way too: try jax.config.update("jax_enable_x64", True)'
)


def decode(space: Space, z: Numbers) -> PyTree:
    """Any number of rows as the user sees them."""
    if space.bounds is None and space.constrain is None:
        return space.decode(z)
    return in_batches(space.decode, z, DECODED_ROWS)


def _variables(space: Space, points: PyTree) -> Numbers:
    """The position's variables, without what a model computes from them, as one matrix."""
    variables = {key: points[key] for key in space.position} if space.named else points
    leaves = to_host(jax.tree.leaves(variables))
    xp = namespace(leaves)
    return xp.hstack([xp.asarray(a, float).reshape(len(a), -1) for a in leaves])


def _plain_values(space: Space, knots: Numbers) -> Numbers:
    """For a table of each coordinate's values, those of the user's variable that it alone sets."""
    d, count = knots.shape
    if space.constrain is None:
        return (
            knots if space.bounds is None else _variables(space, decode(space, to_host(knots).T)).T
        )
    if d > FULL_DIMENSIONS:
        return knots
    # A variable is set by one coordinate if it follows that one when all are shuffled.
    knots, orders = to_host(knots), np.random.default_rng(0).random((d, count)).argsort(axis=1)
    xp = namespace(knots)
    rows = xp.hstack([knots, knots[np.arange(d)[:, None], orders]]).T
    values = _variables(space, decode(space, rows))
    xp, own, mixed = namespace(values), values[:count], values[count:]
    with np.errstate(invalid="ignore"):
        follows = (abs(own[orders] - mixed[None]) <= 1e-5 * xp.ptp(own, axis=0)[None, None]).all(1)
    follows &= ((follows.sum(axis=0) == 1) & xp.isfinite(own).all(axis=0))[None]
    return xp.where(follows.any(axis=1)[:, None], own.T[follows.argmax(axis=1)], knots)


def _coordinate_names(space: Space, z: Numbers) -> list[str]:
    """The user's name for each unconstrained coordinate: that of the value which it moves most."""
    names, d = Problem(None, space).names, len(z)
    if space.constrain is None or d > FULL_DIMENSIONS:
        return names if len(names) == d else [f"unconstrained coordinate {j}" for j in range(d)]
    steps = np.asarray(z) + 0.1 * np.vstack([np.eye(d), -np.eye(d)])
    ahead, behind = np.split(_variables(space, decode(space, steps)), 2)
    return [names[j] for j in np.nan_to_num(abs(ahead - behind)).argmax(axis=1)]


@compiled_hastily
def _to_nearest(x: Points, strays: Array, draws: Points, weights: Weights) -> Points:
    frame = sample_frame(draws, weights, robust=False)
    y = frame.whiten(draws)

    def nearest(z: Array) -> Array:
        return jnp.argmin(jnp.where(weights > 0, jnp.sum((y - z[None]) ** 2, axis=1), jnp.inf))

    return jnp.where(strays[:, None], draws[jax.lax.map(nearest, frame.whiten(x))], x)


class Posterior(NamedTuple):
    """A Density with draws from it, which were made here or handed over."""

    target: Density
    sample: Sample
    given: int | None  # The number of chains, if the draws are the user's.
    budget: int | None

    def pool(self, count: int) -> Numbers:
        """So many equally weighted draws."""
        return gather(to_host(self.sample.x), systematic(to_host(self.sample.weights), count))

    def start(self, options: Options) -> Numbers:
        """Evenly spread draws for a descent on KSD."""
        s = self.sample
        x, wider = to_host(
            fitting.pick_draws((s.x, s.weights, s.modes), s.atlas, options, WIDENING)
        )
        finite = to_host(log_p_and_scores(self.target, wider, self.budget)[0]) > -np.inf
        return namespace(finite, x).where(finite[:, None], wider, x)

    def fit(self, options: Options) -> tuple[Fit, Numbers]:
        """The kept points and new ones fitted to the draws, and their scores."""
        s, target, kept = self.sample, self.target, options.kept
        draws = s.x, s.weights, s.modes
        fit = fitting.fit_draws(draws, s.atlas, lambda t: _plain_values(target.space, t), options)
        x, held = to_host(fit.x), 0 if kept is None else len(kept)
        x = x if kept is None else namespace(x, kept).concatenate([kept, x])
        heights, scores = to_host(log_p_and_scores(target, x, self.budget))
        strays = ~(heights > to_host(s.lowest) - STRAY) & (np.arange(len(x)) >= held)

        def bring_back(_: tuple) -> tuple:
            nearer = _to_nearest(x, strays, s.x, s.weights)
            return nearer, *log_p_and_scores(target, nearer, self.budget)

        state = when(strays.any() & (options.steps > 0), bring_back, (x, heights, scores))
        x, heights, scores = to_host(state)

        def message() -> str:
            row = np.isinf(heights).argmax()
            name = "keep" if row < held else "the result" if options.init is None else "init"
            return (
                f"{name}: the log-density or its gradient is not finite at row {row}; give the "
                "Density its bounds" + (", or raise budget" if s.spent else "")
            )

        return fit._replace(x=x), unless((heights == -np.inf).any(), scores, message)

    def decoded(self) -> tuple[PyTree, PyTree]:
        """The draws that are fitted and those that are held out, as the user sees them."""
        fitted = decode(self.target.space, to_host(self.sample.x))
        return fitted, fitted if self.given else decode(
            self.target.space, to_host(self.sample.held_out)
        )

    def assess(self, x: Numbers, weights: Numbers, y: Numbers, space: Space) -> tuple[Check, str]:
        """The check of points x by held-out draws y, both in a space; and its warning."""
        s, own, n_eff = self.sample, self.target.space, None
        if (ess := to_host(s.ess)) is not None:
            matching = space is own and own.constrain is None
            n_eff = ess if matching else np.ones(x.shape[1]) / (1 / ess).mean()
            n_eff = n_eff * (1 if self.given else HELD_OUT)
        found: dict[str, Numbers] = {**s.faults}
        run = s.ess, s.r_hat, s.divergences, s.transitions, s.gradients, found, self.given
        check, faults, verdict = assess(
            x,
            weights,
            Evidence(y, to_host(s.held_out_weights), n_eff, *run),
            lambda: Problem(None, space).names,
            run_names=lambda: _coordinate_names(
                own, np.asarray(s.x)[np.argmax(to_host(s.weights))]
            ),
        )
        return check, faults and f"{faults}. {self._cure(bool(verdict.draws_ok))}"

    def judged(self, result: PointSet, chosen: ChosenColumns | None = None) -> PointSet:
        """The result with its check and its reference draws; a warning, if it fails.

        chosen are the model's columns that the points hold, if not all.
        """
        s, decoded = self.sample, self.decoded()
        draws, held_out = decoded if chosen is None else map(chosen.of, decoded)
        space = self.target.space if chosen is None else Space.of_rows(draws, chosen.labels)
        x, y = _variables(space, result.points), _variables(space, held_out)
        check, faults = self.assess(x, result.weights, y, space)
        if faults:
            warn(f"the points may be wrong: {faults}")
        ess, weights, held_weights = to_host((s.ess, s.weights, s.held_out_weights))
        if not self.given:
            xp = namespace(draws, weights)
            draws = jax.tree.map(lambda a, b: xp.concatenate([a, b]), draws, held_out)
            weights = xp.concatenate([(1 - HELD_OUT) * weights, HELD_OUT * held_weights])
        n_eff = None if ess is None else 1 / (1 / ess).mean()
        return with_reference(dataclasses.replace(result, check=check), draws, weights, n_eff)

    def _cure(self, draws_ok: bool) -> str:
        if draws_ok:
            cure = "Use mdq.quantise with its defaults, which fits the points to the draws"
        elif self.given:
            cure = "Run the sampler for longer or reparameterise the model, or leave draws out"
        elif self.sample.spent and self.budget:
            cure = "Raise budget, or pass a run of your own as draws"
        else:
            cure = (
                "Make sure that the density is not improper and has its bounds; reparameterise it, "
                "raise budget, or pass a run of your own as draws"
            )
        in_float32 = self.target.score is None and not jax.enable_x64.value
        return cure + TRY_FLOAT64 * bool(self.sample.divergences and not self.given and in_float32)


def precompile_fit(options: Options, stand_in: Sample) -> None:
    """Compile the default fit's stages, which hold no model, while the chains run."""
    s, d = to_host(stand_in), stand_in.x.shape[1]
    posterior = Posterior(Density(jnp.sum, np.zeros(d)), stand_in, None, None)
    fitting.fit_draws((s.x, s.weights, s.modes), s.atlas, np.asarray, options._replace(steps=0))
    space, x = posterior.target.space, np.resize(s.x, (options.total, d))
    weights = np.full(len(x), 1 / len(x))
    posterior.assess(x, weights, s.held_out, space)
    k0 = zero_mean(
        Problem(None, space, x=x, scores=x),
        default_kernels.for_draws(stand_in, robust=False),
        options.mesh,
    )
    discrepancy(k0, x, weights, x, False)


@eager_only
def _require_distinct(draws: Numbers) -> None:
    if len(np.unique(draws, axis=0)) < FEWEST_DRAWS:
        raise ValueError(
            f"draws has under {FEWEST_DRAWS} distinct rows; pass the whole run, or leave draws out"
        )


def posterior_of(
    target: Density,
    n: int,
    key: Key,
    draws: PointsLike = None,
    budget: int | None = None,
    mesh: Mesh | None = None,
    verb: str = "quantise",
    meanwhile: Callable[[Sample], None] | None = None,
) -> Posterior:
    """Draws that are enough for n points: the user's own, or the sampler's."""
    budget = None if budget is None else as_count(budget, "budget")
    require_at_most(verb, "n", n, MOST_POINTS, "for more points, use a sampler's own draws")
    way_out = "run a sampler, and thin its draws of the coordinates that you need"
    size = target.space.layout.size
    require_at_most(verb, "the Density's dimension", size, MOST_DIMENSIONS, way_out)
    if draws is None:
        found = sample(target, n, key, budget=budget, mesh=mesh, meanwhile=meanwhile)
        return Posterior(target, found, None, budget)
    run = pose(draws, target, name="draws", weights=None, ordered=True).in_draw_order()
    _require_distinct(run.x)
    known = run_evidence(run.x, run.weights, run.order, run.order_weights, run.divergences)
    fields = {name: getattr(known, name) for name in ("ess", "r_hat", "divergences", "transitions")}
    found = adopt(target, run.x, run.weights, budget=budget)._replace(**fields)
    return Posterior(target, found, known.chains or 1, budget)
