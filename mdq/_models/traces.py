"""Read a NumPyro model's density and transforms from its traces. This imports NumPyro."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpyro import distributions, handlers
from numpyro.distributions import constraints
from numpyro.infer import init_to_feasible, init_to_uniform, util
from numpyro.primitives import Messenger

from mdq._models.enumeration import discrete_sites, enumerated, require_summable, without_discrete
from mdq._models.model import START_RANGE, Model, Sites, with_constraints_checked
from mdq._models.sites import with_angles_cut, without_observed_entries
from mdq.core._arrays import Scalar

PRIOR_DRAWS = 15  # For a median, as in NumPyro's `init_to_median`.


def read_model(model: Callable[[], Any]) -> Model:
    """The functions of a model that takes no arguments, unless it has no smooth, fixed density."""

    def run() -> Any:
        # The seed is for the first values of `param` sites. A handler used twice would advance it.
        return _Inspector(handlers.seed(model, 0))()

    def trace(**values: PyTree) -> dict[str, Any]:
        return handlers.trace(handlers.substitute(run, **values)).get_trace()

    def flip(values: Sites) -> Sites:
        """A reversed scan records its sites in the order of its data, but sets them backwards."""
        return {name: x[::-1] if name in backward else x for name, x in values.items()}

    def unconstrain(point: Sites) -> Sites:
        # The model is run at the point, since one site's support may depend on another's value.
        sites = trace(data=flip(point))
        return {name: _unconstrain(sites[name]["fn"].support, point[name]) for name in point}

    def find_sites() -> Sites:
        # The sites are set, not drawn: an improper prior cannot be drawn from.
        sites = trace(substitute_fn=init_to_feasible)
        summed.update(discrete_sites(sites))
        for name, site in (latent := _latent_sites(sites)).items():
            if site["infer"].get("backward"):
                backward.add(name)
            # The names are those that `CircularReparam` and `obs_mask` give to their sites.
            if name.endswith("_unwrapped") and name.replace("_unwrapped", "_factor") in sites:
                angles.append(name)
            stem = name.removesuffix("_unobserved")
            if stem != name and {stem, f"{stem}_observed"} <= set(sites):
                masked[name] = stem, site["fn"].event_dim
        return unconstrain({name: site["value"] for name, site in latent.items()})

    def guess(number: Array) -> Sites:
        sites = trace(substitute_fn=partial(_likely_value, number))
        return {name: sites[name]["value"] for name in start}

    def log_p(free: Sites) -> Scalar:
        whole = enumerated(run, summed) if summed else run
        return -jnp.asarray(util.potential_energy(whole, (), {}, flip(free), enum=bool(summed)))

    def constrain(free: Sites, discrete: Sites) -> Sites:
        given = handlers.substitute(run, flip(jax.tree.map(jnp.asarray, discrete)))
        return util.constrain_fn(given, (), {}, flip(free), return_deterministic=True)

    backward, angles, masked, summed = set(), [], {}, {}
    start = {name: np.zeros(z.shape) for name, z in jax.eval_shape(find_sites).items()}
    continuous = without_discrete(constrain, start, summed)
    plain = Model(log_p, continuous, unconstrain, start, tuple(sorted(backward)), guess)
    if summed:
        require_summable(log_p, start, list(summed))
    checked = with_constraints_checked(plain)
    return without_observed_entries(with_angles_cut(checked, angles), masked)


class _Inspector(Messenger):
    """Refuse subsamples and mark the sites of reversed scans, which a trace alone does not show."""

    def __init__(self, fn: Callable, backward: bool = False) -> None:
        super().__init__(fn)
        self.backward = backward

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "control_flow" and msg["fn"].__name__ == "scan_wrapper":
            body, init, xs, length, reverse = msg["args"]
            msg["args"] = _Inspector(body, reverse), init, xs, length, reverse
        elif msg["type"] == "sample" and self.backward:
            msg["infer"] = msg["infer"] | {"backward": True}

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and len(msg["value"]) < msg["args"][0]:
            raise ValueError(
                f"model's plate {msg['name']!r} takes a subsample, so its density is random; "
                "remove subsample_size"
            )


def _latent_sites(trace: dict[str, Any]) -> dict[str, Any]:
    """The continuous latent sites, if each has a density."""
    latent = {n: s for n, s in trace.items() if s["type"] == "sample" and not s["is_observed"]}
    for name, site in latent.items():
        law = site["fn"]
        while hasattr(law, "base_dist"):  # Plates, masks, `to_event` and transforms wrap it.
            law = law.base_dist
        if isinstance(law, distributions.Delta):
            raise ValueError(f"model's site {name!r} is a Delta; make it numpyro.deterministic")
    return {name: site for name, site in latent.items() if not site["fn"].support.is_discrete}


def _likely_value(number: Array, site: dict[str, Any]) -> Array | None:
    """At first the prior's median. In later tries, that or a draw or a point near zero."""
    if site["type"] != "sample" or site["is_observed"] or site["fn"].support.is_discrete:
        return None
    keys = jax.random.split(jax.random.fold_in(site["kwargs"]["rng_key"], number), 3)
    shape, transform = site["kwargs"]["sample_shape"], distributions.biject_to(site["fn"].support)
    keyed = site | {"kwargs": site["kwargs"] | {"rng_key": keys[0]}}
    near: Any = init_to_uniform(keyed, START_RANGE)
    try:
        draws = transform.inv(site["fn"].sample(keys[1], (PRIOR_DRAWS, *shape)))
    except NotImplementedError:  # An improper prior.
        return near
    choice = jnp.where(number > 0, jax.random.randint(keys[2], (), 0, 3), 0)
    value = transform(jnp.where(choice == 0, jnp.median(draws, axis=0), draws[0]))
    return jnp.where((choice < 2) & jnp.isfinite(value).all(), value, near)


def _unconstrain(support: constraints.Constraint, x: Float[Array, "..."]) -> Float[Array, "..."]:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if not isinstance(support, type(constraints.simplex)):
        return distributions.biject_to(support).inv(x)
    # NumPyro takes what is left of the stick from 1, which loses it once it is small.
    left = jax.lax.cumsum(x, axis=x.ndim - 1, reverse=True)[..., 1:]
    z = jnp.log(x[..., :-1]) - jnp.log(left) + np.log(np.arange(x.shape[-1] - 1, 0, -1))
    return jnp.where(x[..., -1:] > 0, z, jnp.nan)
