"""Models that JAX cannot differentiate twice: those outside JAX, and solvers with one adjoint."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy.special import expit

from mdq._inputs.points import Layout
from mdq._inputs.space import Bounds, Space
from mdq._runtime.hardware import is_out_of_memory, require_cpu
from mdq.core._arrays import Points, Scalar, Vector, precision

PATIENCE = 2000  # A model that raises at so many points in a row is broken, not merely far out.
_CALLED_BACK = "a model given with score= is called back from compiled code"


class Opaque:
    """A user's callable that JAX does not look into, even if it is a pytree."""

    failures = 0  # The points in a row at which it has raised.
    error: BaseException | None = None  # What last ended a callback.

    def __init__(self, function: Callable) -> None:
        self.function = function

    def __call__(self, x: PyTree) -> PyTree:
        return self.function(x)


def reraise(error: Exception) -> None:
    raise error


def call_on_host(
    logdensity: Callable, score: Callable, layout: Layout, x: np.ndarray, failed: Callable = reraise
) -> np.ndarray:
    """For each flat point on the last axis: log p, and then the score. NaN where they raise."""
    rows, unflatten = np.array(x, float).reshape(-1, x.shape[-1]), layout.unflatten
    both = np.full((len(rows), x.shape[-1] + 1), np.nan)
    for i in np.flatnonzero(np.isfinite(rows).all(axis=1)):
        try:  # Each gets a copy, in case it works in place.
            value = logdensity(unflatten(rows[i].copy()))
            gradient = score(unflatten(rows[i].copy())) if np.all(np.isfinite(value)) else None
        except (ArithmeticError, RuntimeError, ValueError) as error:
            (reraise if is_out_of_memory(error) else failed)(error)
            continue
        if np.size(value) != 1:
            raise ValueError(f"logdensity must return a scalar; got shape {np.shape(value)}")
        both[i, :1] = np.ravel(value)
        if np.isfinite(both[i, 0]):
            both[i, 1:] = _flat_score(gradient, layout)
    return both.reshape(*x.shape[:-1], -1)


def _flat_score(score: PyTree, layout: Layout) -> np.ndarray:
    try:
        leaves = [np.asarray(leaf, float) for leaf in layout.structure.flatten_up_to(score)]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"score must return a gradient in the form of position: {error}"
        ) from error
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        if leaf.shape != shape and leaf.size * math.prod(shape) != 1:
            raise ValueError(f"score returned shape {leaf.shape} where position has {shape}")
    return np.concatenate([leaf.ravel() for leaf in leaves])


def bounded(on_host: Callable, bounds: Bounds, z: np.ndarray) -> np.ndarray:
    """The same in log and logit coordinates, with the Jacobian: `Bounds.constrain` on the host."""
    below, above = np.isfinite(bounds.low), np.isfinite(bounds.high)
    low, high = np.where(below, bounds.low, 0), np.where(above, bounds.high, 0)
    up, down = expit(z), expit(-z)
    cases = below & above, below, above
    between = np.where(z < 0, low + (high - low) * up, high - (high - low) * down)
    x = np.select(cases, [between, low + np.exp(z), high - np.exp(-z)], z)
    slope = np.select(cases, [(high - low) * up * down, np.exp(z), np.exp(-z)], 1.0)
    both = on_host(np.where((x > bounds.low) & (x < bounds.high), x, np.nan))
    both[:, 0] += np.log(slope).sum(axis=1)
    both[:, 1:] = both[:, 1:] * slope + np.select(cases, [down - up, 1.0, -1.0], 0.0)
    return both


def rows(logdensity: Callable, score: Opaque, space: Space, z: Points) -> Float[Array, "n d+1"]:
    """log p and then the score at unconstrained rows, by a callback that works in float64."""
    layout = space.layout

    def failed(error: Exception) -> None:
        score.failures += 1
        if score.failures > PATIENCE:
            score.failures = 0
            raise error

    def on_host(z: np.ndarray, bounds: Bounds | None) -> np.ndarray:
        call = partial(call_on_host, logdensity, score, layout, failed=failed)
        points, bounds = jax.tree.map(lambda a: np.asarray(a, float), (z, bounds))
        try:
            with np.errstate(all="ignore"):
                both = call(points) if bounds is None else bounded(call, bounds, points)
                score.failures *= not np.isfinite(both).any()
                return both.astype(z.dtype)
        except BaseException as error:
            score.error = error
            raise

    require_cpu(_CALLED_BACK)
    shape = jax.ShapeDtypeStruct((len(z), z.shape[1] + 1), z.dtype)
    return jax.pure_callback(on_host, shape, z, space.bounds, vmap_method="sequential")


@contextmanager
def unwrapped(score: Callable | None) -> Iterator[None]:
    """Raise what a model raised in a callback, in place of JAX's wrapping of it."""
    try:
        yield
    except (RuntimeError, ValueError):
        if score is None or (error := vars(score).pop("error", None)) is None:
            raise
        raise error from None


def require_gradient(on_host: Callable, x: np.ndarray, most: float) -> int:
    """Refuse a score that differences of log p contradict, at whatever size of step they show.

    It returns the evaluations that it took, which are at most so many.
    """
    used = 0
    for j, axis in enumerate(np.eye(len(x))[: int(min(most / 10, len(x)))]):
        wrong = None
        for step in (1 + abs(x[j])) * np.logspace(-2, -10, 5):
            both, used = on_host(x + np.outer([step, 2 * step], axis)), used + 2
            rise, slope = np.diff(both[:, 0])[0], both[:, 1 + j].mean()
            if abs(rise - step * slope) <= 0.02 * abs(rise) < np.inf:
                break
            if not wrong and 1e-7 * (1 + abs(both[0, 0])) < abs(rise - step * slope) < np.inf:
                wrong = (
                    f"{slope:.4g} for coordinate {j}, where logdensity's slope is {rise / step:.4g}"
                )
        else:
            if wrong:
                raise ValueError(
                    f"score is not the gradient of logdensity: near position it gives {wrong}"
                )
    return used


def through_callback(on_host: Callable, x: Vector) -> tuple[Scalar, Vector]:
    """log p and the score of a model on the host, from compiled code."""
    require_cpu(_CALLED_BACK)
    shape = jax.ShapeDtypeStruct((len(x) + 1,), x.dtype)
    both = jax.pure_callback(
        lambda x: on_host(np.asarray(x)).astype(shape.dtype), shape, x, vmap_method="expand_dims"
    )
    return both[0], both[1:]


def by_differences(both: Callable[[Vector], tuple[Scalar, Vector]], x: Vector) -> Scalar:
    """log p, with the gradient that both gives, and second derivatives by central differences.

    both is a pytree. Its arrays pass through the rules, which may not close over a tracer.
    """
    arrays, rest = eqx.partition(both, eqx.is_array)

    def call(arrays: PyTree, x: Vector) -> tuple[Scalar, Vector]:
        return eqx.combine(arrays, rest)(x)

    def forward(arrays: PyTree, x: Vector) -> tuple:
        value, score = call(arrays, x)
        return (value, score), (arrays, x, score)

    def backward(saved: tuple, weights: tuple) -> tuple[None, Vector]:
        (arrays, x, score), (weight, direction) = saved, weights
        # The step is small beside both the point and the distance over which log p changes.
        length = jnp.sqrt(jnp.sum(direction**2 * (score**2 + 1 / (1 + x**2))))
        step = float(precision().eps) ** (1 / 3) / jnp.where(length > 0, length, 1)
        ends = jnp.stack([x + step * direction, x - step * direction])
        ahead, behind = jax.vmap(partial(call, arrays))(ends)[1]
        return None, weight * score + (ahead - behind) / (2 * step)

    def tangent(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
        value, score = once(*primals)
        return value, jnp.sum(score * tangents[1])

    once, value = jax.custom_vjp(call), jax.custom_jvp(lambda *inputs: once(*inputs)[0])
    once.defvjp(forward, backward)
    value.defjvp(tangent)
    return value(arrays, x)


def log_p(logdensity: Callable, score: Callable, layout: Layout, x: Vector) -> Scalar:
    """A model on the host, as a JAX function of a flat point."""
    on_host = partial(call_on_host, logdensity, score, layout)
    return by_differences(partial(through_callback, on_host), x)
