"""Sum a NumPyro model's discrete latent sites out, as its NUTS does. This imports NumPyro."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.infer.util import _guess_max_plate_nesting, _validate_model

from mdq._inputs.checks import import_extra
from mdq._models.model import Sites, refuse_discrete
from mdq._runtime.program import inputs_needed


class Discrete(NamedTuple):
    """A value of a discrete site, and how many axes the model's plates take."""

    example: np.ndarray
    plates: int


def discrete_sites(trace: dict[str, Any]) -> dict[str, Discrete]:
    """The discrete latent sites, if each has a finite support and the plates say what repeats."""
    sites = {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete
    }
    if not sites:
        return {}
    refuse_discrete(
        [name for name, site in sites.items() if not _is_enumerable(site["fn"])],
        "whose values cannot be enumerated; give each a finite support, as with a Categorical up "
        "to some largest count, and a plate in place of to_event; or observe it",
    )
    try:
        _validate_model(trace, plate_warning="error")
    except ValueError as error:
        refuse_discrete(list(sites), f"which can be summed out only inside plates: {error}")
    plates = _guess_max_plate_nesting(trace)
    return {
        name: Discrete(np.zeros(site["value"].shape, site["value"].dtype), plates)
        for name, site in sites.items()
    }


def _is_enumerable(law: Distribution) -> bool:
    return law.has_enumerate_support and not law.event_shape


def enumerated(model: Callable[[], Any], sites: dict[str, Discrete]) -> Callable[[], Any]:
    """The model, with every value of each discrete site on an axis of its own."""
    import_extra("funsor")
    from numpyro.contrib.funsor import config_enumerate, enum

    return enum(config_enumerate(model), -1 - max(site.plates for site in sites.values()))


def require_summable(log_p: Callable[[Sites], Any], start: Sites, names: list[str]) -> None:
    """Explain a model that runs on one value of its discrete sites, but not on all at once."""
    try:
        jax.eval_shape(log_p, start)
    except (AssertionError, LookupError, NotImplementedError, TypeError, ValueError) as error:
        refuse_discrete(
            names,
            f"which could not be enumerated ({error}); their values gain axes on the left, so "
            "index with them by numpyro.ops.indexing.Vindex and keep what depends on them inside "
            "their plates; or sum them out by hand, as with MixtureSameFamily",
        )


def without_discrete(
    constrain: Callable[[Sites, Sites], Sites], start: Sites, sites: dict[str, Discrete]
) -> Callable[[Sites], Sites]:
    """The map to the continuous sites, and to the deterministic ones that they alone decide."""
    examples = {name: site.example for name, site in sites.items()}
    if not sites:
        return lambda free: constrain(free, {})
    closed, shapes = jax.make_jaxpr(constrain, return_shape=True)(start, examples)
    owners = [path[0].key for path, _ in jax.tree.leaves_with_path(shapes)]

    def is_decided(name: str) -> bool:
        used = inputs_needed(closed, [owner == name for owner in owners])
        return not any(used[len(start) :])

    kept = list(filter(is_decided, shapes))
    if lost := [name for name in start if name not in kept]:
        refuse_discrete(
            list(sites),
            f"and the support of {lost[0]!r} depends on them; give it one support, or sum them "
            "out by hand",
        )
    return lambda free: {n: x for n, x in constrain(free, examples).items() if n in kept}
