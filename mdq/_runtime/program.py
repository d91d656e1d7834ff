"""A model's function, traced once and parted from its data.

Running a model is slow, and it may use its data in any Python or NumPy way, so the data cannot be
passed to it as tracers. It is traced with the data as they are, and every constant of the trace
is then lifted out, the user's own tracers among them. What is left is compared by structure, so a
model with new data of the same shapes reuses all that was compiled for the old.
"""

import copy
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from mdq._inputs.checks import is_traced


class Code:
    """A jaxpr whose first inputs are its constants. Equal codes compute the same function."""

    def __init__(
        self, function: Callable | None, example: PyTree, jaxpr: Jaxpr, output: PyTree
    ) -> None:
        self.function, self.example, self.jaxpr = function, example, jaxpr
        self.output, self.x64 = jax.tree.structure(output), jax.enable_x64.value
        self.key = _fingerprint(jaxpr), jax.tree.structure(example), self.output, self.x64
        self.hash = hash(self.key)

    def in_precision(self) -> bool:
        """Whether JAX's precision is still that of the trace."""
        return self.x64 == jax.enable_x64.value

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        # In another precision the function itself is run, with the data that it holds.
        return self is other or (
            isinstance(other, Code) and self.in_precision() and self.key == other.key
        )


class Program(eqx.Module):
    """A function of one pytree, as static code and a private copy of the data that it reads."""

    arrays: list[Array]
    scalars: dict[str, Array]
    code: Code = eqx.field(static=True)

    def __init__(self, function: Callable, example: PyTree) -> None:
        example = jax.tree.map(_as_floats, example)
        # JAX remembers traces by the function's identity, and a new lambda has none.
        closed, output = jax.make_jaxpr(lambda x: function(x), return_shape=True)(example)
        jaxpr, arrays, scalars = _lift_constants(_pruned(closed))
        self.arrays, self.scalars = jax.tree.map(_copied, (arrays, scalars))
        # A function that holds tracers cannot be run once their transform has ended.
        self.code = Code(None if is_traced(closed.consts) else function, example, jaxpr, output)

    def __call__(self, x: PyTree) -> PyTree:
        if self.code.function and not self.code.in_precision():
            return self.code.function(x)
        scalars = [one for name in sorted(self.scalars) for one in self.scalars[name]]
        run = jaxpr_as_fun(ClosedJaxpr(self.code.jaxpr, ()))
        with jax.enable_x64(self.code.x64):
            inputs = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(x)]
            return self.code.output.unflatten(run(*self.arrays, *scalars, *inputs))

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

    eqns = [eqn.replace(invars=[lift(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    inputs = [*arrays, *(var for name in sorted(packs) for var in packs[name]), *jaxpr.invars]
    lifted = jaxpr.replace(constvars=(), invars=inputs, eqns=eqns)
    scalars = {name: np.array([*pack.values()], name) for name, pack in packs.items()}
    return lifted, list(arrays.values()), scalars


def _copied(x: Array) -> Array:
    """On a CPU, a JAX array may share its memory with the user's NumPy array."""
    with jax.core.eval_context():
        return x if is_traced(x) or _is_key(x) else jax.device_put(np.array(x))


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _fingerprint(part: Any) -> Hashable:
    """All that decides what a jaxpr, or a parameter of one of its equations, computes."""
    if hasattr(part, "eqns"):
        jaxpr, places = getattr(part, "jaxpr", part), {}

        def name(atoms: list) -> tuple:
            return tuple(
                (_fingerprint(np.asarray(atom.val)), atom.aval)
                if isinstance(atom, Literal)
                else (places.setdefault(atom, len(places)), atom.aval)
                for atom in atoms
            )

        inputs = name([*jaxpr.constvars, *jaxpr.invars])
        steps = [(e.primitive, name([*e.invars, *e.outvars]), _settings(e)) for e in jaxpr.eqns]
        return inputs, *steps, name(jaxpr.outvars), _fingerprint(getattr(part, "consts", ()))
    if isinstance(part, tuple | list):
        return tuple(map(_fingerprint, part))
    if isinstance(part, jax.core.Tracer):
        return object()
    if hasattr(part, "__array__") and not isinstance(part, type):
        array = np.asarray(jax.random.key_data(part) if _is_key(part) else part)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(part)
    except TypeError:  # Such as a custom rule that holds a list. It equals nothing else.
        return object()
    return part


def _settings(eqn: Any) -> Hashable:
    """A custom derivative is a new closure at each trace. Only a user's may have changed."""
    if eqn.primitive.name == "custom_jvp_call" and not eqn.params["num_consts"]:
        function = eqn.params["call_jaxpr"]
        source = function.jaxpr.debug_info.func_src_info
        if re.search(r"[/\\](jax[/\\]_src|numpyro[/\\]distributions)[/\\]", source):
            return source, _fingerprint(function)
    return _fingerprint(sorted(eqn.params.items()))
