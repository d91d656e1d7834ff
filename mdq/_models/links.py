"""Take logarithms of probabilities before they round to 0 or 1. This imports PyTensor.

PyMC turns `logit_p` into p, and then computes log(1 − p). In float32 that is −∞ from a logit of 17,
and from a probit of 5.4: a wall across the posterior. So each logarithm is moved back to the link.
"""

import importlib
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.tensor.variable import TensorVariable

from mdq._models.graphs import operation_name

pt: Any = importlib.import_module("pytensor.tensor")  # Its functions have no usable types.

# These only move the entries of their first input about, so they commute with a logarithm.
_MOVES = {"DimShuffle", "Reshape", "Alloc", "SpecifyShape", "Identity", "ViewOp", "Subtensor"}
_MOVES |= {"AdvancedSubtensor", "AdvancedSubtensor1"}


def with_exact_logarithms(log_p: Variable) -> Variable:
    """A copy of the graph, in which no probability from a link function is rounded."""
    graph = FunctionGraph(outputs=[log_p], copy_inputs=False)
    WalkingGraphRewriter(_rewrite, order="out_to_in", ignore_newtrees=True).rewrite(graph)
    return graph.outputs[0]


@node_rewriter(None)
def _rewrite(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    """log(p), log1p(−p) and the test p = 0."""
    old, new = node.outputs[0], None
    match _parts(old):
        case "Log", [p]:
            new = _log(p)
        case "Log1p", [minus] if operation_name(minus) == "Neg":
            new = _log(minus.owner.inputs[0], complement=True)
        case "EQ", [p, zero] if _is(zero, 0) and (log := _log(p)) is not None:
            new = pt.eq(log, -np.inf)
    return None if new is None else [old.type.filter_variable(new.astype(old.type.dtype))]


def _log(p: TensorVariable, complement: bool = False) -> Any:
    """log p, or log(1 − p); None if p does not come from a link function."""
    sign = -1 if complement else 1
    match _parts(p):
        case "Sigmoid", [x]:
            return -pt.softplus(-sign * x)
        case "Exp", [x]:
            return pt.log1mexp(x) if complement else x
        case "Softmax", [x] if not complement:
            return pt.special.log_softmax(x, axis=p.owner.op.axis)
        case "Mul", [half, q] if _is(half, 0.5) and operation_name(q) == "Erfc":
            return _log_half_erfc(sign * q.owner.inputs[0])
        case "Sub", [one, q] if _is(one, 1):
            return _log(q, not complement)
        case "Sub", [high, low] if not complement:
            return _log_difference(high, low)
        case "Join", parts:
            return _log_joined(p.owner.op, parts, complement)
        case name, [q, *rest] if name in _MOVES and (log := _log(q, complement)) is not None:
            return log if name in ("Identity", "ViewOp") else p.owner.op(log, *rest)
    return None


def _log_half_erfc(x: TensorVariable) -> Any:
    return pt.switch(x > 1, pt.log(pt.erfcx(x) / 2) - x**2, pt.log1p(-pt.erfc(-x) / 2))


def _log_difference(high: TensorVariable, low: TensorVariable) -> Any:
    """log(high − low), as ordinal models need it, from the nearer end of (0, 1)."""
    a, b, not_a, not_b = logs = [_log(p, side) for side in (False, True) for p in (high, low)]
    if any(log is None for log in logs):
        return None
    return pt.switch(b < not_b, a + pt.log1mexp(b - a), not_b + pt.log1mexp(not_a - not_b))


def _log_joined(join: Op, parts: list[Any], complement: bool) -> Any:
    logs = [_log(part, complement) for part in parts]
    if all(log is None for log in logs):
        return None
    # A scalar among the parts is the axis.
    plain = [p if p.ndim == 0 else pt.log1p(-p) if complement else pt.log(p) for p in parts]
    return join(*(other if log is None else log for log, other in zip(logs, plain, strict=True)))


def _parts(x: Variable) -> tuple[str, list[Any]]:
    """The name of the operation that made x, and its inputs."""
    return operation_name(x), x.owner.inputs if x.owner else []


def _is(x: TensorVariable, value: float) -> bool:
    """Whether x is that scalar, perhaps broadcast."""
    while operation_name(x) == "DimShuffle":
        x = x.owner.inputs[0]
    return isinstance(x, Constant) and np.size(x.data) == 1 and bool(x.data == value)
