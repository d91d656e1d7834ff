"""All that sampling asks of a model: log p and the score, for a batch of rows of one width."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from mdq._runtime.compiling import stage
from mdq._runtime.control import in_batches, loop
from mdq._runtime.hardware import is_out_of_memory
from mdq._runtime.host import eager_only, is_known_true
from mdq._targets import foreign
from mdq._targets.density import Density
from mdq.core._arrays import (
    AXIS,
    ROWS,
    WHOLE,
    Index,
    Key,
    Numbers,
    Points,
    Result,
    Weights,
    on_each_device,
    pad_rows,
)
from mdq.core._batches import equations, footprint
from mdq.core._platforms import on_cpu

CHAINS = 32  # Enough to fill a vector unit and to see a disagreement; each pays for a warm-up.
CHAINS_IN_TURN = 16  # For a model outside JAX, which gains nothing from a batch.
BUDGET_PER_CHAIN = 2500  # A warm-up and some draws. A smaller budget gets fewer chains.
MOST_CHAINS = 1024  # On an accelerator.
FREE_NUMBERS = 2**25  # There, a batch that makes so few takes little longer than one chain would.
MOST_COORDINATES = 2**15  # Of all its chains together.
BUDGET = 3_000_000  # For each 32 chains. It is several times what NUTS needs on a hard target.
SPACING = np.uint32(0x9E3779B9)  # Between the keys of different uses, as in a Weyl sequence.
LIGHT = 4e6  # A batch that makes fewer numbers costs a CPU little more than a call from Python.
LIGHT_CHUNK = 2000  # A light model's batches between chances for Ctrl-C and the progress bar.
HEAVY_CHUNK = 200  # Those of any other model, on an accelerator.


class MeshDensity(NamedTuple):
    """A Density, and the devices that share each batch."""

    target: Density
    mesh: Mesh | None


def _rows(target: Density, x: Points) -> Float[Array, "n d+1"]:
    if isinstance(target.score, foreign.Opaque):
        return foreign.rows(target.logdensity, target.score, target.space, x)
    return jnp.column_stack(jax.vmap(jax.value_and_grad(target.log_p))(x))


def _evaluate(model: MeshDensity, x: Points) -> tuple[Weights, Points]:
    """log p and the scores. Where either is not finite, log p is −∞ and the score is zero."""
    if model.mesh is None:
        both = _rows(model.target, x)
    else:
        arrays, rest = eqx.partition(model.target, eqx.is_array)

        def own(arrays: PyTree, x: Points) -> Array:
            return jax.lax.all_gather(_rows(eqx.combine(arrays, rest), x), AXIS, tiled=True)

        shared = on_each_device(own, model.mesh, (WHOLE, ROWS), WHOLE)
        both = shared(arrays, pad_rows(x, model.mesh.size))[: len(x)]
    good = jnp.isfinite(both).all(axis=1)
    return jnp.where(good, both[:, 0], -jnp.inf), jnp.where(good[:, None], both[:, 1:], 0)


# Every stage that holds the model goes through this one, so that the model is traced once.
density_of = stage(_evaluate, small=0)


@partial(stage, small=2**11)
def _noise(key: Key, like: Points, use: Index, tick: Index, turn: Index) -> Array:
    """Each use and tick has a key of its own. Single precision is ample, and compiles sooner."""
    words = key + jnp.stack([use + 8 * turn, tick]).astype(jnp.uint32) * SPACING
    key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    return jax.random.normal(key, (len(like), like.shape[1] + 4), jnp.float32).astype(float)


def _on_device(leaf: PyTree) -> PyTree:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


def count_chains(target: Density, budget: int | None) -> int:
    """A power of two, for the present device and a budget of so many gradients, if there is one.

    More than the usual number never makes each chain shorter than it could otherwise be.
    """
    most = CHAINS if target.score is None else CHAINS_IN_TURN
    if target.score is None and not on_cpu():
        d = target.space.dimension
        one = jax.make_jaxpr(partial(_rows, target))(jax.ShapeDtypeStruct((1, d), float))
        free = min(MOST_CHAINS, FREE_NUMBERS / footprint(one.jaxpr), MOST_COORDINATES / d)
        most = max(most, min(free, CHAINS * (budget or np.inf) / BUDGET))
    return 2 ** int(np.log2(np.clip((budget or np.inf) / BUDGET_PER_CHAIN + 1, 4, most)))


class Sampler:
    """A model, with the width of its batches, its random numbers and its progress bar.

    Work is counted in batches. In an eager call, a batch in which the model raises, as a solver may
    at wild parameters, has density zero.
    """

    def __init__(
        self,
        target: Density,
        key: Key,
        chains: int = CHAINS,
        mesh: Mesh | None = None,
        report: Callable[[int], object] = int,
    ) -> None:
        self.chains = chains
        self.model = MeshDensity(jax.tree.map(_on_device, target), mesh)
        self.density = partial(density_of, self.model)
        self.key, self.report = jax.device_put(key), report
        self.outside, self.calls, self.failures = target.score is not None, 0, 0

    def noise(self, use: int, tick: Numbers | int, like: Numbers, turn: Numbers | int = 0) -> Array:
        """Standard normal numbers for a batch, and four more for each row."""
        numbers = use, tick, turn
        return _noise(self.key, like, *(np.int64(a) if type(a) is int else a for a in numbers))

    @cached_property
    def chunk(self) -> int:
        """The batches to take in one compiled loop, or zero if Python is to call for each.

        That it must, if the model has a callback that could raise. On a CPU it also does so for a
        heavy model, which is then compiled less often.
        """
        x = jax.ShapeDtypeStruct((self.chains, self.model.target.space.dimension), float)
        jaxpr = jax.make_jaxpr(self.density)(x).jaxpr
        if any("callback" in step.primitive.name for step in equations(jaxpr)):
            return 0
        if footprint(jaxpr, np.inf) < (LIGHT if on_cpu() else FREE_NUMBERS):
            return LIGHT_CHUNK
        return 0 if on_cpu() else HEAVY_CHUNK

    @eager_only
    def tell(self, batches: Numbers | int, since: Numbers | int = 0) -> None:
        """Move the progress bar, in an eager call."""
        self.report(self.chains * (int(batches) - int(since)))

    def attempt(self, work: Callable[[], Result], failed: Callable[[], Result]) -> Result:
        """work(), or else failed() if the model raises in it, though not at its first call."""
        try:
            result = jax.block_until_ready(work())
        except (ArithmeticError, RuntimeError, ValueError) as error:
            if is_out_of_memory(error):
                raise
            self.failures += self.chains
            if self.outside or not self.calls or self.failures > foreign.PATIENCE:
                raise
            # JAX wraps any error in a callback alike. One that does not come again, such as
            # Ctrl-C, says nothing of the density.
            try:
                jax.block_until_ready(work())
            except (ArithmeticError, RuntimeError, ValueError):
                return failed()
            raise
        self.calls, self.failures = self.calls + 1, 0
        return result

    def __call__(self, x: Numbers) -> tuple[Weights, Points]:
        """log p and the scores of one batch."""
        self.tell(1)
        return self.attempt(
            lambda: self.density(x),
            lambda: jax.device_put((np.full(len(x), -np.inf), np.zeros(x.shape))),
        )


class Going(Protocol):
    """The state of a loop that evaluates the model."""

    @property
    def going(self) -> Numbers: ...
    @property
    def used(self) -> Index: ...


LoopState = TypeVar("LoopState", bound=Going)


def model_loop(step: Callable[..., LoopState]) -> Callable[..., LoopState]:
    """From step(sampler, state, *constants) to the loop that applies it while the state is going.

    The loop is compiled, in chunks, where Python would otherwise take much of its time.
    """

    def chunk(
        model: MeshDensity, key: Key, length: Index, start: LoopState, *constants: PyTree
    ) -> LoopState:
        inner = Sampler(model.target, key, mesh=model.mesh)
        return loop(
            lambda state: state.going & (state.used < start.used + length),
            lambda state: step(inner, state, *constants),
            start,
        )

    chunk.__name__ = step.__name__
    program = stage(chunk, small=0)

    def run(sampler: Sampler, start: LoopState, *constants: PyTree) -> LoopState:
        def onward(state: LoopState) -> LoopState:
            if not (is_known_true(state.going) and sampler.chunk):
                return step(sampler, state, *constants)
            after = program(sampler.model, sampler.key, sampler.chunk, state, *constants)
            sampler.tell(after.used, state.used)
            return after

        return loop(lambda state: state.going, onward, start)

    return run


def log_p_and_scores(
    target: Density, x: Numbers, budget: int | None = None
) -> tuple[PyTree, PyTree]:
    """log p and the score at each row, by the program that sampling with this budget compiled."""
    with foreign.unwrapped(target.score):
        sampler = Sampler(target, np.zeros(2, np.uint32), count_chains(target, budget))
        # Only a model in JAX needs its batches filled.
        return sampler(x) if sampler.outside else in_batches(sampler, x, sampler.chains)
