"""Compiled programs that live only as long as the user's functions that they were traced from.

A static argument is a key of JAX's cache, so it would be kept for ever, with all the data that it
closes over. Here the keys are weak references, and each set of functions has a cache of its own.
"""

import functools
import weakref
from collections.abc import Callable
from contextlib import suppress
from types import MethodType

import equinox as eqx
import jax
import jax.core
from jax.tree_util import Partial
from jaxtyping import PyTree

from mdq._runtime.room import make_room, note_trace
from mdq.core._arrays import Result


def weak_jit(function: Callable[..., Result], options: dict) -> Callable[..., Result]:
    """`equinox.filter_jit`, which forgets a program when one of its static arguments is freed."""
    program = _programs(lambda references: _jit(function, references, options))

    @functools.wraps(function)
    def call(*args: PyTree) -> Result:
        make_room()
        jitted, key, parts = program(args)
        arrays, static = jitted(*parts)
        if arrays and not isinstance(arrays[0], jax.core.Tracer):
            jax.block_until_ready(arrays[0])  # So that errors and Ctrl-C come where the work is.
        return _map_static(functools.partial(_restore, key), static.join(arrays))

    return call


def weak_partial(
    function: Callable[..., Result], jit: Callable
) -> Callable[[PyTree], Callable[..., Result]]:
    """From a first argument, which the caller keeps alive, to the compiled function of the rest.

    The rest, and the result, are pytrees of arrays; so a call costs no more than a plain jit's.
    """

    def build(references: tuple) -> Callable:
        def run(arrays: list, static: _Static, *rest: PyTree) -> Result:
            first = _map_static(functools.partial(_restore, references), static.join(arrays))
            return function(first, *rest)

        run.__name__ = run.__qualname__ = function.__name__
        return jit(run)

    def bind(first: PyTree) -> Callable[..., Result]:
        jitted, _, parts = program(first)
        return functools.partial(jitted, *parts)

    program = _programs(build)
    return bind


def _programs(build: Callable[[tuple], Callable]) -> Callable[[PyTree], tuple]:
    """From arguments to their program, the references that it is kept by, and their two parts."""
    programs: dict[tuple, tuple[Callable, list]] = {}

    def find(arguments: PyTree) -> tuple:
        held = {}

        def hold(leaf: object) -> object:
            if (reference := _reference(leaf)) is None:
                return leaf
            held[reference] = leaf
            return reference

        parts = _part(_map_static(hold, arguments))
        if (key := tuple(held)) not in programs:
            watches = [_reference(x, lambda _: programs.pop(key, None)) for x in held.values()]
            programs[key] = build(key), watches
        return programs[key][0], key, parts

    return find


def _jit(function: Callable, references: tuple, options: dict) -> Callable:
    def weaken(leaf: object) -> object:
        return reference if (reference := _reference(leaf)) and reference in references else leaf

    def run(arrays: list, static: _Static) -> tuple[list, _Static]:
        note_trace()
        args = _map_static(functools.partial(_restore, references), static.join(arrays))
        return _part(_map_static(weaken, function(*args)))

    run.__name__ = run.__qualname__ = getattr(function, "__name__", "run")
    return jax.jit(run, compiler_options=options)


@jax.tree_util.register_static
class _Static(tuple):
    """A pytree's structure, and its leaves with None in place of each array."""

    def join(self, arrays: list) -> PyTree:
        (structure, leaves), rest = self, iter(arrays)
        return structure.unflatten([next(rest) if leaf is None else leaf for leaf in leaves])


def _part(tree: PyTree) -> tuple[list, _Static]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, _Static((structure, others))


def _reference(x: object, freed: Callable | None = None) -> weakref.ref | None:
    """A weak reference to what is known by its identity. An equal value may come again."""
    with suppress(TypeError):
        if isinstance(x, MethodType):
            return weakref.WeakMethod(x, freed)
        if type(x).__hash__ is object.__hash__:
            return weakref.ref(x, freed)
    return None


def _restore(references: tuple, leaf: object) -> object:
    return leaf() if isinstance(leaf, weakref.ref) and leaf in references else leaf


def _map_static(f: Callable, tree: PyTree) -> PyTree:
    """Map the leaves that are not arrays, and each Partial's function, which is no leaf."""

    def each(node: PyTree) -> PyTree:
        if type(node) is not Partial:
            return node if eqx.is_array(node) else f(node)
        # JAX wraps a functools.partial, in an object that is new each time.
        wrapped = getattr(node.func, "fun", None)
        function = wrapped if isinstance(wrapped, functools.partial) else node.func
        args, keywords = _map_static(f, (node.args, node.keywords))
        return Partial(f(function), *args, **keywords)

    return jax.tree.map(each, tree, is_leaf=lambda node: type(node) is Partial)
