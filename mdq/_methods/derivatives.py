"""The derivative of `quantise`: that of the target's expectations, never of a solver's path.

The job runs on a target whose gradients are stopped. Tangents are then attached to the finished
points and weights by a rule that JAX traces only if it differentiates.
"""

import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from mdq._fitting import tangents
from mdq._fitting.tangents import Change, TransportedDraws
from mdq._inputs.points import Layout
from mdq._methods.result import PointSet
from mdq._runtime.compiling import compiled
from mdq._runtime.gradients import detach, is_real, refuse
from mdq._targets.density import Density
from mdq._targets.known import Empirical, Normal, Uniform, is_made_of
from mdq.core._arguments import is_traced
from mdq.core._arrays import Numbers, Points, Weights

_OTHER_PARTS = "discrepancy", "history", "kernel", "check", "reference"
_UNDERIVED = (
    "only the points and weights of quantise have a derivative, and not its discrepancy, history, "
    "kernel or check; differentiate result.expect(f), or read jax.lax.stop_gradient(result)"
)
_SECOND = (
    "quantise has first derivatives only; take differences of its gradient, or apply "
    "jax.lax.stop_gradient to the parameters at one of the two levels"
)


def refuse_result(result: PointSet, inputs: PyTree, verb: str) -> PointSet:
    """The result of a verb that has no derivative with respect to its inputs."""
    message = (
        f"{verb} has no derivative; differentiate the expectations of a plain "
        "mdq.quantise(target, n), or apply jax.lax.stop_gradient to the inputs"
    )
    return refuse(result, inputs, message)


def attach(
    result: PointSet, target: PyTree, x: Numbers, sample: PyTree, **given: PyTree
) -> PointSet:
    """The result, whose points and weights follow the target, and whose other parts refuse to.

    Args:
        result: What was found for the target with its gradients stopped.
        target: The target, frozen, with its gradients.
        x: The result's points, flat and unconstrained.
        sample: A Density's draws, if it has any: their `x`, `weights` and `atlas`.
        given: The other arguments by name. The result has no derivative with respect to them.
    """
    # An example point is no parameter.
    if isinstance(target, Density):
        target = eqx.tree_at(lambda t: t.space.position, target, replace_fn=detach)
    if not is_traced(result, target, given):
        return result
    if isinstance(target, Density) and sample is None:
        return refuse_result(result, (target, given), "a descent of a Density's KSD")
    if not isinstance(target, Density) and not is_made_of(target, Normal | Uniform | Empirical):
        verb = f"quantise on a {type(target).__name__}"
        return refuse_result(result, (target, given), verb)

    way_out = "has no derivative with respect to {0}; apply jax.lax.stop_gradient to it"
    moved = result.points, result.weights
    moved = refuse(moved, (), "quantise " + way_out.format("what a kernel or optimiser holds"))
    for name, value in given.items():
        moved = refuse(moved, value, "quantise " + way_out.format(name), alone=True)
    draws = None if sample is None else TransportedDraws(sample.x, sample.weights, sample.atlas)
    points, weights = _follow((target, moved, *detach((x, draws))))
    rest = {name: getattr(result, name) for name in _OTHER_PARTS}
    rest = refuse(rest, (target, given), _UNDERIVED, quiet=True)
    return dataclasses.replace(result, points=points, weights=weights, **rest)


def _follow(parts: tuple) -> tuple[PyTree, Weights]:
    """From (target, (points, weights), x, draws): the points and weights, with their tangents."""
    arrays, static = eqx.partition(parts, eqx.is_array)

    @jax.custom_jvp
    def follow(arrays: tuple) -> tuple:
        return jax.tree.map(jnp.asarray, arrays[1])

    @partial(follow.defjvp, symbolic_zeros=True)
    def _(primals: tuple, changes: tuple) -> tuple:
        def moving(leaf: PyTree) -> PyTree:
            return None if isinstance(leaf, SymbolicZero) else jnp.asarray(leaf)

        moved, (change, refused, *_) = follow(*primals), changes[0]
        if not jax.tree.leaves(change := jax.tree.map(moving, change)):
            return moved, refused
        # A parameter may come as a Python float, which would be static, and compile again.
        values = jax.tree.map(jnp.asarray, primals[0])
        target, *rest = eqx.combine(refuse(values, (), _SECOND), static)

        def total(old: PyTree, new: PyTree) -> PyTree:
            if not is_real(new):
                return old
            return new if isinstance(old, SymbolicZero) else old + new

        return moved, jax.tree.map(total, refused, _tangents(target, change, *rest))

    return follow(arrays)


@compiled
def _tangents(
    target: PyTree, change: Change, moved: tuple, x: Points, draws: TransportedDraws | None
) -> tuple[PyTree, Weights]:
    """The tangents of the points, in the user's form, and of the weights."""
    points, weights = moved
    if draws is None:
        v, rates = tangents.of_known(target, change, x, weights)
        return Layout(points, 1).unflatten(v), rates
    v, rates = tangents.of_density(target, change, x, weights, draws)
    # The map to the user's space may move too, as bounds do.
    _, decoded = tangents.push_forward(lambda z: z[0].space.decode(z[1]), (target, x), (change, v))
    return decoded, rates
