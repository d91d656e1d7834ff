"""PyTensor graphs as JAX functions whose gradients are finite wherever their values are."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdq._models.model import Sites

if TYPE_CHECKING:
    from pytensor.graph.basic import Apply, Variable
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.op import Op

# These have bounded derivatives, so they pass a zero gradient on as zero.
_TAME = {"Add", "Sub", "Neg", "Switch", "Identity", "Second", "Cast", "Softplus", "Sigmoid"}


def to_jax(inputs: Sites, outputs: Sites) -> Callable[[Sites], Sites]:
    """A JAX function from named inputs of a PyTensor graph to named outputs, with today's data."""
    with _settings_kept():
        import pymc.sampling.jax  # noqa: F401  It gives JAX versions of PyMC's own operations.
    from pytensor.compile.mode import JAX
    from pytensor.compile.sharedvalue import SharedVariable
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import graph_inputs
    from pytensor.tensor.basic import constant

    values: Any = list(outputs.values())
    data: Any = {
        x: constant(x.get_value()) for x in graph_inputs(values) if isinstance(x, SharedVariable)
    }
    graph = FunctionGraph(list(inputs.values()), clone_replace(values, replace=data), clone=True)
    rewriter: Any = JAX.excluding("fusion").optimizer  # `_operation` sees each operation alone.
    rewriter.rewrite(graph)
    given, wanted = list(inputs), list(outputs)

    def function(point: Sites) -> Sites:
        return dict(zip(wanted, _evaluate(graph, [point[name] for name in given]), strict=True))

    return function


def _evaluate(graph: "FunctionGraph", inputs: list[Array]) -> list[Array]:
    with _settings_kept():
        import pymc.sampling.jax  # noqa: F401  The graph may have been unpickled.
    from pytensor.link.jax.dispatch.basic import jax_typify
    from pytensor.link.utils import fgraph_to_python

    try:
        with any_precision(), uncompiled():
            convert = partial(_operation, optional=_optional(graph))
            with jax.ensure_compile_time_eval():  # Constant masks and shapes must stay known.
                run = fgraph_to_python(graph, convert, type_conversion_fn=jax_typify)
            return run(*map(jnp.asarray, inputs))
    except NotImplementedError as error:
        raise ValueError(f"model uses an operation that has no JAX version: {error}") from error


def _operation(op: "Op", node: "Apply", *, optional: set, **options: object) -> Callable:
    """The JAX version of one node."""
    from pytensor.link.jax.dispatch.basic import jax_funcify

    name = operation_name(node.outputs[0])
    f = _OWN.get(name) or jax_funcify(op, node=node, **options)
    output = node.outputs[0]
    if (
        output not in optional
        or type(op).__name__ != "Elemwise"
        or "float" not in output.type.dtype
    ):
        return f
    varying = [x for x in node.inputs if not np.isfinite(getattr(x, "data", np.nan)).all()]
    if name in _TAME or (name == "Mul" and len(varying) == 1):
        return f
    return _guarded(_log if name == "Log" else f)


def _optional(graph: "FunctionGraph") -> set:
    """What goes into a branch that may be dropped for a finite value."""
    from pytensor.graph.traversal import ancestors

    def is_zero_density(x: "Variable") -> bool:
        return bool(np.all(getattr(x, "data", 0) == -np.inf))

    choices = [x.owner.inputs[-2:] for x in graph.variables if operation_name(x) == "Switch"]
    return set(ancestors([x for xs in choices if not any(map(is_zero_density, xs)) for x in xs]))


def operation_name(x: "Variable") -> str:
    """The name of the operation that made a variable, such as "Log" or "Subtensor"."""
    if x.owner is None:
        return ""
    op = x.owner.op
    return type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__


def _guarded(f: Callable) -> Callable:
    """Pass no gradient through entries that are not finite.

    PyMC computes both branches of a switch, as in log(0) for a count of zero with no exposure. The
    branch that is not taken gets a gradient of 0, and 0 × ∞ would spoil the sum.
    """

    def guarded(*inputs: Array) -> Array:
        value = f(*jax.lax.stop_gradient(inputs))
        finite = jnp.isfinite(value)

        def guard(x: Array) -> Array:
            varies = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating)
            return jnp.where(finite, x, jax.lax.stop_gradient(x)) if varies else x

        return jnp.where(finite, f(*map(guard, inputs)), value)

    return guarded


def _log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """XLA may compute a difference twice, to different last digits, and get 0 only once."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), jnp.where(x == 0, -jnp.inf, jnp.nan))


@jax.jit
def _erfcx(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp(x²) erfc(x). JAX's own is 0 where erfc has underflowed and exp has not overflowed."""
    # Up to here, the factors and their first two derivatives are finite.
    limit = 0.85 * np.sqrt(np.log(jnp.finfo(jnp.result_type(x, float)).max))
    near, far = jnp.where(abs(x) < limit, x, 0), jnp.where(x < limit, limit, x)
    # The asymptotic series, whose k-th term is (2k − 1)!! / (−2x²)^k.
    series = jnp.polyval(np.cumprod([1.0, *range(1, 14, 2)])[::-1], -0.5 / far**2)
    tails = jnp.where(x < 0, jnp.inf, series / (far * np.sqrt(np.pi)))
    return jnp.where(abs(x) < limit, jnp.exp(near**2) * jax.lax.erfc(near), tails)


@jax.jit
def _log1mexp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 − exp x), with each form kept to the side of −1 on which it is accurate."""
    low, high = jnp.where(x < -1, x, -1), jnp.where(x < -1, -1, x)
    return jnp.where(x < -1, jnp.log1p(-jnp.exp(low)), jnp.log(-jnp.expm1(high)))


# PyTensor's JAX versions of these need TensorFlow Probability, or have NaN gradients in the tails.
_OWN = {"Erfcx": _erfcx, "Softplus": jax.nn.softplus, "Log1mexp": _log1mexp}


def uncompiled() -> AbstractContextManager:
    """PyTensor would spend seconds on compiling constants, which it evaluates only once."""
    from pytensor.configdefaults import config

    return config.change_flags(cxx="", mode="FAST_COMPILE")


@contextmanager
def _settings_kept() -> Iterator[None]:
    """Undo what importing PyMC's JAX module does: it asks for 100 devices and sets x64."""
    flags, x64 = os.environ.get("XLA_FLAGS"), jax.enable_x64.get_global()
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", x64)
        os.environ.pop("XLA_FLAGS", None)
        if flags is not None:
            os.environ["XLA_FLAGS"] = flags


@contextmanager
def any_precision() -> Iterator[None]:
    """PyTensor asks for 64 bits by name, and JAX in float32 would warn at each operation."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        yield
