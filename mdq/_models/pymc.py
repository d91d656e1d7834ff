"""PyMC models as targets."""

from functools import partial
from typing import TYPE_CHECKING, Any

from mdq._inputs.checks import import_extra
from mdq._inputs.names import Labels, labels_of
from mdq._inputs.xarrays import read_array
from mdq._models.graphs import to_jax, uncompiled
from mdq._models.model import Model, Sites, as_density, refuse_discrete, with_constraints_checked
from mdq._targets.density import Density

if TYPE_CHECKING:
    import pymc
    from pytensor.graph.basic import Variable


def from_pymc(model: "pymc.Model") -> Density:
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
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pymc.Model; got {type(model).__name__}")
    _check_variables(model)
    with uncompiled():
        return as_density(with_constraints_checked(_read_model(model)), partial(_labels, model))


def _read_model(model: "pymc.Model") -> Model:
    from pymc.logprob.utils import replace_rvs_by_values
    from pytensor.graph.rewriting.utils import rewrite_graph

    from mdq._models.links import with_exact_logarithms

    free = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
    shown = [*model.free_RVs, *model.deterministics]
    values = dict(zip([x.name for x in shown], model.replace_rvs_by_values(shown), strict=True))
    log_p: Any = model.logp()
    _refuse_random(model, log_p, values)
    # PyMC's JAX backend drops the checks on parameters; its other backends turn them into −∞.
    rewrites = ["canonicalize", "local_check_parameter_to_ninf_switch"]
    log_p = rewrite_graph(with_exact_logarithms(log_p), include=rewrites)

    # A transform takes the distribution's inputs, since a support may depend on other variables.
    given = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    transforms = model.rvs_to_transforms
    inverses = [
        x if transforms[rv] is None else transforms[rv].forward(x, *rv.owner.inputs)
        for rv, x in given.items()
    ]
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    inverses = replace_rvs_by_values(inverses, rvs_to_values=given | observed)

    named_log_p = to_jax(free, {"log_p": log_p})
    start = model.initial_point(random_seed=0)
    return Model(
        lambda point: named_log_p(point)["log_p"],
        to_jax(free, values),
        to_jax({rv.name: x for rv, x in given.items()}, dict(zip(free, inverses, strict=True))),
        start={name: start[value.name] for name, value in free.items()},
    )


def _labels(model: "pymc.Model", point: Sites) -> Labels:
    """The entries' names in a trace of the model, so that one that was sorted is matched."""
    from pymc.backends.arviz import coords_and_dims_for_inferencedata
    from xarray import DataArray

    coords, dims = coords_and_dims_for_inferencedata(model)
    rows = {name: value[None] for name, value in point.items()}
    for name, value in point.items():
        axes = dims.get(name, [])
        if (
            len(set(axes)) == value.ndim > 0
            and tuple(len(coords.get(axis, ())) for axis in axes) == value.shape
        ):
            array = DataArray(rows[name], {axis: coords[axis] for axis in axes}, ["draw", *axes])
            rows[name] = read_array(array, ["draw"], name, "model")
    labels = labels_of(rows)
    return labels if any(label.source == "labels" for label in labels) else ()


def _check_variables(model: "pymc.Model") -> None:
    """Require a density that is smooth, and falls away, on all of the unconstrained space."""
    from pymc.distributions.transforms import _default_transform
    from pymc.logprob.transforms import CircularTransform

    discrete = [model.values_to_rvs[value].name for value in model.discrete_value_vars]
    refuse_discrete(
        discrete,
        f"which have no score; sum them out with pymc_extras.marginalize(model, {discrete}) or "
        "with pm.Mixture, or observe them",
    )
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


def _refuse_random(model: "pymc.Model", log_p: "Variable", values: dict[str, Any]) -> None:
    """Require that nothing be drawn when the density or a deterministic variable is computed."""
    from pytensor.graph.traversal import graph_inputs
    from pytensor.tensor.random.type import RandomType

    def draws(x: Any) -> bool:
        return any(isinstance(leaf.type, RandomType) for leaf in graph_inputs([x]))

    if draws(log_p):
        terms = [*model.basic_RVs, *model.potentials]
        names = [term.name for term in terms if draws(model.logp([term]))]
        raise ValueError(
            f"model's density is random at {', '.join(map(repr, names))}, as with pm.Minibatch or "
            "pm.Simulator; pass the whole data, without total_size, and a likelihood"
        )
    if names := [name for name, value in values.items() if draws(value)]:
        raise ValueError(
            f"model's deterministic variable {names[0]!r} draws random numbers; remove it, and "
            "compute it afterwards with pm.sample_posterior_predictive"
        )
