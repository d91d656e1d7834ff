"""PyMC models as targets."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp

from mdq._inputs.extras import import_extra
from mdq._models.model import Sites, as_density, refuse_discrete
from mdq._targets.density import Density


def from_pymc(model: Any) -> Density:
    """The posterior of a PyMC model, as a target.

    Points are dicts of constrained values by variable name, and the result of `pymc.sample` is
    accepted as points. Kernels act on the unconstrained coordinates of the free variables.
    Deterministic variables are added to new points, and are never coordinates.

    The density is computed in the precision that JAX is set to, whatever PyTensor's is.

    Args:
        model: A `pymc.Model` whose free variables are continuous.

    Returns:
        The posterior density. It holds the data as they are now: call again after `set_data`.

    Example:
        >>> import pymc as pm
        >>> import mdq
        >>> with pm.Model() as model:
        ...     rate = pm.Gamma("rate", 2.0, 1.0)
        ...     _ = pm.Poisson("counts", rate, observed=[3, 5, 6])
        >>> rates = mdq.quantise(mdq.from_pymc(model), 32).points["rate"]
        >>> round(float(rates.mean()), 1)  # the exact mean is 16 / 4
        4.0
    """
    pm = import_extra("pymc")
    from pytensor.configdefaults import config

    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pymc.Model; got {type(model).__name__}")
    _check_variables(model)
    # PyTensor would spend seconds on compiling constants and the start, which it evaluates once.
    with config.change_flags(cxx="", mode="FAST_COMPILE"):
        return _convert(model)


def _convert(model: Any) -> Density:
    from pymc.logprob.utils import replace_rvs_by_values
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.rewriting.utils import rewrite_graph

    free = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}

    # PyMC's JAX backend drops the checks on parameters; its other backends turn them into −∞.
    rewrites = ["canonicalize", "local_check_parameter_to_ninf_switch"]
    log_p = rewrite_graph(clone_replace(model.logp()), include=rewrites)
    shown = [*model.free_RVs, *model.deterministics]
    values = model.replace_rvs_by_values(shown)

    # A transform takes the distribution's inputs, since a support may depend on other variables.
    given = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    transforms = model.rvs_to_transforms
    inverses = [
        x if transforms[rv] is None else transforms[rv].forward(x, *rv.owner.inputs)
        for rv, x in given.items()
    ]
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    inverses = replace_rvs_by_values(inverses, rvs_to_values=given | observed)

    named_log_p = _to_jax(free, {"log_p": log_p})
    start = model.initial_point(random_seed=0)
    return as_density(
        lambda point: named_log_p(point)["log_p"],
        _to_jax(free, {rv.name: value for rv, value in zip(shown, values, strict=True)}),
        _to_jax({rv.name: x for rv, x in given.items()}, dict(zip(free, inverses, strict=True))),
        start={name: start[value.name] for name, value in free.items()},
    )


def _check_variables(model: Any) -> None:
    """Require a density that is smooth, and falls away, on all of the unconstrained space."""
    from pymc.distributions.transforms import _default_transform
    from pymc.logprob.transforms import CircularTransform

    refuse_discrete([model.values_to_rvs[value].name for value in model.discrete_value_vars])
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        if transform is None and _default_transform(rv.owner.op, rv) is not None:
            raise ValueError(
                f"model's variable {rv.name!r} is bounded but has no transform; "
                "leave its default transform on"
            )
        if isinstance(transform, CircularTransform):
            raise ValueError(
                f"model's variable {rv.name!r} is circular, so its density repeats for ever; "
                "give it default_transform=pm.distributions.transforms.Interval(-np.pi, np.pi)"
            )


def _to_jax(inputs: Sites, outputs: Sites) -> Callable[[Sites], Sites]:
    """A JAX function from named inputs of a PyTensor graph to named outputs."""
    with _settings_kept():
        from pymc.sampling.jax import get_jaxified_graph

    try:
        with _any_precision():
            graph: Any = get_jaxified_graph(list(inputs.values()), list(outputs.values()))
    except NotImplementedError as error:
        raise ValueError(f"model uses an operation that has no JAX version: {error}") from error

    def function(point: Sites) -> Sites:
        with _any_precision():
            values = graph(*(jnp.asarray(point[name]) for name in inputs))
        return dict(zip(outputs, values, strict=True))

    return function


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
def _any_precision() -> Iterator[None]:
    """PyTensor asks for 64 bits by name, and JAX in float32 would warn at each operation."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        yield
