"""A user's function as it is now: traced once, and parted from its data.

A function may use its data in any Python or NumPy way, so the data cannot be passed to it as
tracers. It is traced with the data as they are, and every constant of the trace is then lifted out,
the user's own tracers among them. What is left is compared by structure. So an edited variable
counts, and new data of the same shapes reuse all that was compiled for the old.
"""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from types import FunctionType
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from mdq._runtime.compiling import standard_rules
from mdq._runtime.gradients import is_real
from mdq._runtime.hardware import has_float64
from mdq.core._arguments import is_traced, outside_any_trace
from mdq.core._batches import equations, run_jaxpr


class Code:
    """A jaxpr whose first inputs are its constants. Equal codes compute the same function."""

    def __init__(
        self, function: Callable | None, example: PyTree, jaxpr: Jaxpr, output: PyTree
    ) -> None:
        self.function, self.example, self.jaxpr = function, example, jaxpr
        self.output, self.x64 = jax.tree.structure(output), jax.enable_x64.value
        rules = custom_rules(ClosedJaxpr(jaxpr, ()), len(jax.tree.leaves(example)))
        self.key = fingerprint(jaxpr), rules, jax.tree.structure(example), self.output, self.x64
        self.hash = hash(self.key)

    def runs_function(self) -> bool:
        """Whether JAX's precision has changed since the trace, so that the function must run."""
        return self.function is not None and self.x64 != jax.enable_x64.value

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Code):
            return self is other
        return not (self.runs_function() or other.runs_function()) and self.key == other.key


@functools.lru_cache(maxsize=64)
def _shared(code: Code) -> Code:
    """The first of equal codes, so that later comparisons end at their identity."""
    return code


class Program(eqx.Module):
    """A function of one pytree, as static code and the data that it reads.

    One that is kept beyond a call has a private copy of the data. It also keeps the function, for
    pickling and for a change of precision.
    """

    arrays: list[Array]
    scalars: dict[str, Array]
    code: Code = eqx.field(static=True)

    def __init__(self, function: Callable, example: PyTree, *, kept: bool = True) -> None:
        example = jax.tree.map(_as_floats, example)
        # JAX remembers traces by the function's identity, and a new lambda has none.
        with standard_rules():
            closed, output = jax.make_jaxpr(lambda x: function(x), return_shape=True)(example)
        jaxpr, arrays, scalars = _lift_constants(_pruned(closed))
        self.arrays, self.scalars = jax.tree.map(partial(_on_device, copy=kept), (arrays, scalars))
        # A function that holds tracers cannot be run once their transform has ended.
        if kept and not is_traced(closed.consts):
            self.code = Code(function, example, jaxpr, output)
        else:
            self.code = _shared(Code(None, example, jaxpr, output))

    def __call__(self, x: PyTree) -> PyTree:
        if self.code.function and self.code.runs_function():
            return self.code.function(x)
        scalars = [one for name in sorted(self.scalars) for one in self.scalars[name]]
        with jax.enable_x64(self.code.x64):
            inputs = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(x)]
            outputs = run_jaxpr(self.code.jaxpr, (), *self.arrays, *scalars, *inputs)
        return self.code.output.unflatten(outputs)

    def __reduce__(self) -> tuple:
        if self.code.function is None:
            raise TypeError("a target that was made from traced values cannot be pickled")
        return Program, (self.code.function, self.code.example)


def snapshot(value: object) -> object:
    """A deep copy of a function's argument, if it has one, for when the function is run again."""
    with suppress(TypeError):  # Such as a module, or an open file.
        return value if is_traced(value) else copy.deepcopy(value)
    return value


def _as_floats(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(float))


def inputs_needed(closed: ClosedJaxpr, outputs: list[bool]) -> list[bool]:
    """Which inputs the chosen outputs depend on."""
    return dce_jaxpr(closed.jaxpr, outputs)[1]


def _pruned(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Without what the outputs do not need: a model is run whole, even to transform one site."""
    jaxpr, count = closed.jaxpr, len(closed.consts)
    kept = [False] * count + [True] * len(jaxpr.invars)
    jaxpr = jaxpr.replace(constvars=(), invars=[*jaxpr.constvars, *jaxpr.invars])
    jaxpr, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=kept)
    consts = list(compress(closed.consts, used))
    constvars, invars = jaxpr.invars[: len(consts)], jaxpr.invars[len(consts) :]
    return ClosedJaxpr(jaxpr.replace(constvars=constvars, invars=invars), consts)


def _lift_constants(closed: ClosedJaxpr) -> tuple[Jaxpr, list, dict[str, np.ndarray]]:
    """The jaxpr with its constants as inputs; the arrays; the scalars, packed by type."""
    jaxpr, packs = closed.jaxpr, {}
    arrays = dict(zip(jaxpr.constvars, closed.consts, strict=True))

    def lift(atom: Var | Literal) -> Var:
        if not isinstance(atom, Literal):
            return atom
        aval: Any = atom.aval
        home = arrays if aval.shape else packs.setdefault(aval.dtype.name, {})
        home[var := Var(aval)] = atom.val
        return var

    # A constant exponent stays, as XLA turns some powers into far quicker roots.
    eqns = [
        eqn if eqn.primitive is jax.lax.pow_p else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    inputs = [*arrays, *(var for name in sorted(packs) for var in packs[name]), *jaxpr.invars]
    lifted = jaxpr.replace(constvars=(), invars=inputs, eqns=eqns)
    scalars = {name: np.array([*pack.values()], name) for name, pack in packs.items()}
    return lifted, list(arrays.values()), scalars


def _on_device(x: Array, copy: bool) -> Array:
    """On a CPU, a JAX array may share its memory with the user's NumPy array, unless copied."""
    stays = has_float64() or not jax.enable_x64.value  # Or else it follows the work to the CPU.
    if is_traced(x) or _is_key(x) or (isinstance(x, jax.Array) and stays and not copy):
        return x
    with outside_any_trace():
        return jax.device_put(np.array(x, copy=copy or None))


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


# A custom derivative's rule is a new closure at each trace. These parameters hold such rules.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
DEEPEST = 40  # What lies deeper in a closure, or in itself, is taken to have changed.


def custom_rules(closed: ClosedJaxpr, inputs: int) -> Hashable:
    """If there are custom derivatives, a fingerprint of the gradient in the last few inputs."""
    jaxpr = closed.jaxpr
    if not any(_RULES & equation.params.keys() for equation in equations(jaxpr)):
        return None

    def total(x: list, constants: list) -> Array:
        outputs = run_jaxpr(jaxpr, closed.consts, *constants, *x)
        return sum((jnp.sum(y) for y in outputs if is_real(y)), jnp.zeros(()))

    shapes = [var.aval for var in jaxpr.invars]
    split = len(shapes) - inputs
    try:
        with standard_rules():
            gradient = jax.grad(total, allow_int=True)
            return fingerprint(jax.make_jaxpr(gradient)(shapes[split:], shapes[:split]))
    except Exception:  # It has no gradient. If one is ever needed, the error comes again then.
        return object()


def fingerprint(part: Any, depth: int = 0) -> Hashable:
    """All that decides what a jaxpr, or a parameter of one of its equations, computes.

    What cannot be compared gives a new object, which equals nothing else.
    """
    inner = partial(fingerprint, depth=depth + 1)
    if depth > DEEPEST or (isinstance(part, jax.Array) and is_traced(part)):
        return object()
    if isinstance(part, Jaxpr):  # In later versions of JAX, this has constants too.
        return _of_jaxpr(part), inner(getattr(part, "consts", ()))
    if isinstance(part, ClosedJaxpr):
        return _of_jaxpr(part.jaxpr), inner(part.consts)
    if isinstance(part, tuple | list):
        return tuple(map(inner, part))
    if isinstance(part, dict):
        return inner(list(part.items()))
    if hasattr(part, "__array__") and not isinstance(part, type):
        array = np.asarray(jax.random.key_data(part) if _is_key(part) else part)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    # A callback is often a new function each time, which does what the last one did.
    if isinstance(part, FunctionType) and "<locals>" in part.__qualname__:
        cells = [cell.cell_contents for cell in part.__closure__ or ()]
        return (
            part.__code__,
            id(part.__globals__),
            inner([cells, part.__defaults__, part.__kwdefaults__]),
        )
    if isinstance(part, functools.partial):
        return inner([part.func, part.args, part.keywords])
    if getattr(getattr(type(part), "__dataclass_params__", None), "frozen", False):
        return type(part), inner(
            [getattr(part, f.name) for f in dataclasses.fields(cast(Any, part))]
        )
    try:
        hash(part)
    except TypeError:
        return object()
    return cast(Hashable, part)


def _of_jaxpr(jaxpr: Jaxpr) -> Hashable:
    places: dict[Var, int] = {}

    def name(atoms: Sequence) -> tuple:
        return tuple(
            (np.asarray(atom.val).tobytes(), atom.aval)
            if isinstance(atom, Literal)
            else (places.setdefault(atom, len(places)), atom.aval)
            for atom in atoms
        )

    def settings(params: dict) -> Hashable:
        return tuple((key, fingerprint(params[key])) for key in sorted(params.keys() - _RULES))

    inputs = name([*jaxpr.constvars, *jaxpr.invars])
    steps = [(e.primitive, name([*e.invars, *e.outvars]), settings(e.params)) for e in jaxpr.eqns]
    return inputs, *steps, name(jaxpr.outvars)
