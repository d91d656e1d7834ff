"""The answers of a study, in the form and the units of the user's values."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from tabulate import tabulate

from mdq._checking.report import Check
from mdq._inputs.points import Layout
from mdq._runtime.compiling import compiled_hastily
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.host import finest_precision, is_readable, to_host
from mdq._stored import Stored
from mdq._study import distribution
from mdq._study.distribution import Output
from mdq._study.errors import UNSEEN
from mdq.core._arguments import as_floats, require
from mdq.core._arrays import Numbers, namespace

NO_DERIVATIVE = "summarise has no derivative; differentiate result.expect(f) in its place"
SHOWN_LEVELS, SHOWN_ROWS = (0.05, 0.5, 0.95), 20


class Estimate(NamedTuple):
    """A value and its standard error. Both have the form of one point's values.

    Attributes:
        value: The estimate.
        error: Its standard error. The truth should lie within two of them.
    """

    value: PyTree
    error: PyTree


@compiled_hastily
def _quantiles(outputs: Output, q: Numbers) -> Numbers:
    return jax.lax.map(lambda output: distribution.output_quantile(output, jnp.asarray(q)), outputs)


@compiled_hastily
def _tails(outputs: Output, limits: Numbers, side: Numbers) -> Numbers:
    each = jax.vmap(distribution.beyond, (None, 0, None), 1)
    return jax.lax.map(
        lambda pair: each(pair[0], pair[1], jnp.asarray(side)), (outputs, jnp.asarray(limits))
    )


class Summary(eqx.Module, Stored):
    """The distribution of each output, as `summarise` estimates it. It prints as a table.

    Each figure has the form of one run's values: a number, an array or a pytree.

    Attributes:
        names: A name for each output, in the order of `ravel_pytree`.
        runs: The number of runs.
        check: How the runs compare with the target, as by `mdq.check`; None if it had no draws.
    """

    _outputs: Output
    _origin: Numbers
    _unit: Numbers  # Zero for a constant.
    _failed: Numbers
    _layout: Layout
    names: tuple[str, ...] = eqx.field(static=True)
    runs: int = eqx.field(static=True)
    check: Check | None = None

    @property
    def mean(self) -> Estimate:
        """The mean."""
        return self._estimate(self._moments()[0])

    @property
    def sd(self) -> Estimate:
        """The standard deviation."""
        return self._estimate(self._moments()[1])

    @property
    def method(self) -> PyTree:
        """ "surrogate" if the figures come from one, and "plain" if from the weighted values."""
        return self._form(np.where(np.asarray(self._outputs.by_surrogate), "surrogate", "plain"))

    @property
    def held_out_error(self) -> PyTree:
        """The surrogate's root mean square error on runs left out of it, in sds of the output."""
        return self._form(self._outputs.held_out_error)

    @property
    def failed(self) -> PyTree:
        """The number of failed runs."""
        return self._form(self._failed)

    def quantile(self, q: PyTree) -> Estimate:
        """The value that a share q of the distribution lies below. An array of q adds its axes."""
        q = as_floats(q, "q")
        q = require((q > 0) & (q < 1), q, "q", "strictly between 0 and 1")
        pairs = self._ask(_quantiles, q.ravel())
        return self._estimate(self._in_units(pairs, self._origin), q.shape)

    def above(self, t: PyTree) -> Estimate:
        """The probability of a value above t.

        Args:
            t: One limit for all outputs, or an array of limits, which adds its axes. If the values
                were a dict, it may be a dict with a limit for each.
        """
        return self._beyond(t, 1.0)

    def below(self, t: PyTree) -> Estimate:
        """The probability of a value strictly below t, which takes the same forms as in `above`."""
        return self._beyond(t, -1.0)

    def _beyond(self, t: PyTree, side: float) -> Estimate:
        if isinstance(t, dict):
            if jax.tree.structure(t) != self._layout.structure:
                raise ValueError(f"t must have a limit for each of {list(self.names)}, or be one")
            parts = zip(jax.tree.leaves(t), self._layout.shapes, strict=True)
            parts = [(as_floats(limit, "t") + np.zeros(shape)).ravel() for limit, shape in parts]
            limits, shape = namespace(parts).concatenate(parts)[:, None], ()
        else:
            t = as_floats(t, "t")
            limits, shape = t.reshape(1, -1), t.shape
        limits = require(limits == limits, limits, "t", "a number")
        xp, unit = namespace(self, limits), self._unit[:, None]
        standard = (limits - self._origin[:, None]) / xp.where(unit > 0, unit, 1)
        pairs = self._ask(_tails, standard, np.asarray(side))
        return self._estimate(self._unless_alone(pairs + 0 * unit[..., None]), shape)

    def _moments(self) -> tuple[Numbers, Numbers]:
        """The means and the sds. Values that are all 0, or all 1, are taken for an event's flag."""
        is_flag = (self._unit == 0) & ((self._origin == 0) | (self._origin == 1))
        unseen = is_flag * UNSEEN * (self._outputs.weights**2).sum(axis=1)
        chance = unseen[:, None, None] * np.array([[[0.0], [1.0]]])
        mean = self._in_units(self._outputs.mean, self._origin)
        sd = self._in_units(self._outputs.sd, 0 * self._origin)
        return mean + chance, sd + (chance / 2) ** 0.5

    def _ask(self, question: Callable, *at: Numbers) -> Numbers:
        with finest_precision(self._outputs, *at) as inputs:
            pairs = to_host(question(*detach(inputs)))
        return refuse(pairs, (self._outputs, at), NO_DERIVATIVE)

    def _in_units(self, pairs: Numbers, origin: Numbers) -> Numbers:
        """Values and errors, on axis 1, from standard units to the user's."""
        xp, pairs = namespace(self, pairs), pairs.reshape(len(origin), 2, -1)
        unit, shift = self._unit[:, None, None], xp.stack([origin, 0 * origin], axis=1)
        pairs = xp.where(unit == 0, 0, pairs) * unit + shift[..., None]
        return self._unless_alone(pairs)

    def _unless_alone(self, pairs: Numbers) -> Numbers:
        """A single finished run shows nothing of its error."""
        alone = (self.runs - self._failed < 2)[:, None, None] & np.array([[[False], [True]]])
        return namespace(self, pairs).where(alone, np.inf, pairs)

    def _form(self, flat: Numbers) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[()], self._layout.unflatten(flat))

    def _estimate(self, pairs: Numbers, shape: tuple = ()) -> Estimate:
        return Estimate(*(self._form(pairs[:, i].T.reshape(*shape, -1)) for i in (0, 1)))

    def _rows(self) -> list[list[str]]:
        """The table's cells, for the first outputs."""
        columns = [
            *self._moments(),
            self._in_units(self._ask(_quantiles, np.array(SHOWN_LEVELS)), self._origin),
        ]
        figures, outputs = np.concatenate(columns, axis=2), self._outputs
        rows = [["", "mean", "sd", *(f"{q:.0%}" for q in SHOWN_LEVELS), "failed", "from"]]
        for j, name in enumerate(self.names[:SHOWN_ROWS]):
            source = "plain values"
            if outputs.by_surrogate[j]:
                source = f"surrogate, held-out error {outputs.held_out_error[j]:.1%}"
            cells = [plus_minus(*pair) for pair in figures[j].T]
            rows.append([name, *cells, f"{self._failed[j]} of {self.runs}", source])
        if len(self.names) > SHOWN_ROWS:
            rows.append([f"and {len(self.names) - SHOWN_ROWS} more"] + [""] * (len(rows[0]) - 1))
        return rows

    def _is_plain(self) -> bool:
        return is_readable(self, self._origin, 1)

    def __repr__(self) -> str:
        if not self._is_plain():
            return eqx.tree_pformat(self)
        return tabulate(self._rows(), tablefmt="plain", disable_numparse=True)

    def _repr_html_(self) -> str | None:
        if not self._is_plain():
            return None
        return tabulate(self._rows(), "firstrow", tablefmt="html", disable_numparse=True)


def plus_minus(value: float, error: float) -> str:
    """A value, to the second digit of its error."""
    if not 0 < error < np.inf or not np.isfinite(value):
        return f"{value:.6g} ± {error:.2g}"
    places = 1 - int(np.floor(np.log10(error)))
    if 0 <= places <= 7:
        return f"{value:z.{places}f} ± {error:.{places}f}"
    digits = np.clip(places + np.floor(np.log10(max(abs(value), error))) + 1, 1, 12)
    return f"{value:.{int(digits)}g} ± {error:.2g}"
