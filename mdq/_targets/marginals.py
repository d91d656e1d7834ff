"""Named inputs, each with a law of its own, tied together by a Gaussian copula."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from mdq._inputs.columns import find_columns
from mdq._inputs.names import listed
from mdq._inputs.tables import columns_of, is_pandas
from mdq._runtime.gradients import detach, refuse_at_once
from mdq._runtime.host import special
from mdq._stored import Stored
from mdq._targets.known import Normal
from mdq._targets.laws import REACH, Categories, Fixed, Law, SciPyLaw, no_derivative
from mdq._targets.numpyro_laws import of_numpyro
from mdq._targets.scipy_laws import of_scipy
from mdq.core._arguments import as_finite, require, unless
from mdq.core._arrays import Numbers, namespace


def _of_probabilities(law: Mapping, name: str) -> Law:
    what = f"the probabilities of {name}"
    chances = as_finite(list(law.values()), what)
    if chances.shape != (len(law),) or not law:
        raise ValueError(f"{name} must give one probability for each label, as in {{'A': 1.0}}")
    chances = require(chances >= 0, chances, what, "zero or more")
    total = chances.sum()
    chances = unless(abs(total - 1) > 1e-5, chances, lambda: f"{what} sum to {total:.6g}, not to 1")
    refuse_at_once(chances, no_derivative(name))
    return Categories(chances, np.arange(len(law)), tuple(law))


def library_of(law: object) -> str | None:
    """The library whose distribution this is, frozen or not: "scipy", "numpyro" or None."""
    for kind in (law if isinstance(law, type) else type(law)).__mro__:
        if kind.__module__.startswith(("scipy.stats", "numpyro.dist")):
            return kind.__module__.partition(".")[0]
    return None


def as_law(law: Any, name: str) -> Law:
    """A Law from whatever `Marginals` takes for one."""
    if isinstance(law, Law):
        return law
    if (library := library_of(law)) == "scipy":
        return of_scipy(law, name)
    if library and isinstance(law, type):
        raise TypeError(f"{name} is not frozen; call it with its parameters, as in Normal(0, 1)")
    if library:
        return of_numpyro(law, name)
    if isinstance(law, Mapping):
        return _of_probabilities(law, name)
    if isinstance(law, int | float | np.generic | np.ndarray | jax.Array) and not np.ndim(law):
        return Fixed(namespace(as_finite(law, name)).asarray(law))  # A whole number stays one.
    raise TypeError(
        f"{name} must be a frozen scipy.stats law, a NumPyro distribution, a dict of labels and "
        f"their probabilities, or one number; got {type(law).__name__}"
    )


class Marginals(eqx.Module, Stored):
    """Named inputs with their own laws: x_j = F_j⁻¹(Φ(z_j)), where z ~ N(0, correlation).

    Points come back as a dict with the same names. They stay in each law's support, counts are
    whole, and categories are labels, each in its share to within one point. Kernels act on z. With
    NumPyro's laws and numbers as labels, it works under `jit`, `vmap` and `grad`. Wherever no
    correlation is needed, a dict of laws, or one law, may stand for it.

    Args:
        laws: For each name, a frozen `scipy.stats` law of the old or the new kind, a NumPyro
            distribution of one number, a dict of labels and their probabilities, or a fixed number.
        correlation: Of the normal scores z: `{(name, name): value}` for the pairs that have one,
            or a matrix in the order of `laws`. Labels rise with z in the order given.

    Example:
        >>> from scipy import stats
        >>> inputs = mdq.Marginals({"load": stats.gumbel_r(10, 2), "grade": {"A": 0.7, "B": 0.3}})
        >>> int((mdq.quantise(inputs, 20).points["grade"] == "A").sum())
        14
    """

    names: tuple[str, ...] = eqx.field(static=True)  # Empty for one bare law.
    laws: tuple[Law, ...]
    correlation: Numbers | None  # Of the laws that are not fixed.

    def __init__(self, laws: object, *, correlation: Mapping | ArrayLike | None = None) -> None:
        if isinstance(laws, Law) or library_of(laws):
            self.names, self.laws = (), (as_law(laws, "the law"),)
        elif not isinstance(laws, Mapping) or not all(isinstance(name, str) for name in laws):
            raise TypeError("laws must be a dict with a name for each law, as in {'load': law}")
        else:
            self.names = tuple(laws)
            self.laws = tuple(as_law(law, f"laws[{name!r}]") for name, law in laws.items())
        varies = [not isinstance(law, Fixed) for law in self.laws]
        if not any(varies):
            raise ValueError("laws holds nothing that varies; give at least one input a law")
        self.correlation = None
        if correlation is not None:
            self.correlation = _as_correlation(correlation, self.names or ("x",), varies)
            for name, law in zip(self.varying_names, self.varying, strict=True):
                if law.discrete:
                    refuse_at_once(_correlations_of(name, correlation), no_derivative(repr(name)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """SciPy's laws get their tables, which pickles of version 0.2 lack."""

        def with_table(law: Law) -> Law:
            lacks = isinstance(law, SciPyLaw) and not isinstance(law.table, Law)
            return of_scipy(law.law, "a law") if lacks else law  # pyright: ignore

        laws = map(with_table, state["laws"])
        super().__setstate__(state | {"laws": tuple(laws)})

    @property
    def varying(self) -> list[Law]:
        """The laws that have a normal score."""
        return [law for law in self.laws if not isinstance(law, Fixed)]

    @property
    def varying_names(self) -> list[str]:
        named = zip(self.names or ("x",), self.laws, strict=True)
        return [name for name, law in named if not isinstance(law, Fixed)]

    def copula(self) -> Normal:
        """The distribution of the normal scores."""
        cov = 1.0 if self.correlation is None else self.correlation
        return Normal(np.zeros(len(self.varying)), cov)

    def select(self, columns: Iterable | str | int) -> "Marginals":
        """The marginal distribution of some inputs, given by name or by place."""
        names = self.names or ("x",)
        chosen = [
            j
            for group in find_columns(columns, names, "columns", len(names)).values()
            for j in group
        ]
        ranks = np.cumsum([not isinstance(law, Fixed) for law in self.laws]) - 1
        rows = np.array([ranks[j] for j in chosen if not isinstance(self.laws[j], Fixed)], int)
        correlation = None if self.correlation is None else self.correlation[rows][:, rows]
        laws = {names[j]: self.laws[j] for j in chosen}
        return Marginals(laws, correlation=correlation) if self.names else self

    def tabulated(self) -> "Marginals":
        """The same distribution as arrays alone, which are quick to draw from and can be saved."""
        return eqx.tree_at(lambda m: m.laws, self, tuple(law.tabulated() for law in self.laws))

    def quantiles(self, z: Numbers) -> Numbers:
        """The numbers of the varying inputs, from rows of normal scores."""
        columns = [law.quantile(z[:, j]) for j, law in enumerate(self.varying)]
        return namespace(columns).stack(columns, axis=1).astype(float)

    def normal_scores(self, x: Numbers) -> Numbers:
        """The inverse of `quantiles`. Rows with one discrete value are spread evenly over it."""
        columns, rng = [], np.random.default_rng(0)
        for j, law in enumerate(self.varying):
            share = _shares_among_equals(x[:, j], rng) if law.discrete else np.zeros(1)
            level = law.level(x[:, j], share)
            columns.append(special(level).ndtri(level.clip(0, 1)).clip(-REACH, REACH))
        return namespace(columns).stack(columns, axis=1)

    def decode(self, x: Numbers) -> PyTree:
        """Points as the user sees them, from the numbers of the varying inputs."""
        columns, blank = iter(x.T), np.zeros(len(x))
        values = [
            law.quantile(blank) if isinstance(law, Fixed) else law.decode(next(columns))
            for law in self.laws
        ]
        return dict(zip(self.names, values, strict=True)) if self.names else values[0]

    def encode(self, points: PyTree, name: str) -> Numbers:
        """The inverse of `decode`, for a dict or a table. Other entries are passed over."""
        table = points if isinstance(points, Mapping) else columns_of(points)
        if not self.names:
            columns = [(name, points if table is None else table.get("x"))]
        elif table is None:
            raise TypeError(f"{name} must be a dict or a table, with {listed(self.names)}")
        else:
            given = zip(self.names, self.laws, strict=True)
            if lacking := [k for k, law in given if k not in table and not isinstance(law, Fixed)]:
                raise ValueError(f"{name} lacks {listed(lacking)}; pass a column for each input")
            columns = [(f"{name}[{key!r}]", table.get(key)) for key in self.names]
        x = [
            law.encode(column, where)
            for law, (where, column) in zip(self.laws, columns, strict=True)
            if not isinstance(law, Fixed)
        ]
        if len(shapes := {column.shape for column in x}) > 1 or x[0].ndim != 1 or not x[0].size:
            raise ValueError(f"{name} must have shape (n,) for each input; got {sorted(shapes)}")
        return namespace(x).stack(x, axis=1)


def _shares_among_equals(x: Numbers, rng: np.random.Generator) -> Numbers:
    """(i + ½)/k for the k rows that hold each value, in a shuffled order."""
    xp = namespace(x)
    order = xp.lexsort((rng.permutation(len(x)), x))
    first, last = (xp.searchsorted(x[order], x, side) for side in ("left", "right"))
    return (xp.argsort(order) - first + 0.5) / (last - first)


def _correlations_of(name: str, given: Any) -> Any:
    """The values of the pairs that have this input; or a whole matrix."""
    return [given[pair] for pair in given if name in pair] if isinstance(given, Mapping) else given


def _from_pairs(pairs: Mapping, names: list[str]) -> Numbers:
    matrix, seen = np.eye(len(names)), {}
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                f"correlation must have pairs of different names as keys; got {pair!r}"
            )
        if unknown := [name for name in pair if name not in names]:
            raise ValueError(
                f"correlation names {unknown[0]!r}, but the inputs that vary are {listed(names)}"
            )
        if (value := as_finite(value, where := f"correlation[{pair!r}]")).ndim:
            raise ValueError(f"{where} must be one number; got shape {value.shape}")
        if (other := seen.setdefault(frozenset(pair), value)) is value:
            first, second = (np.array(names) == name for name in pair)
            value = require(
                abs(value) < 1, value, where, "between −1 and 1, to be positive definite"
            )
            matrix = matrix + value * (np.outer(first, second) | np.outer(second, first))
        else:
            matrix = unless(
                value != other, matrix, f"correlation gives {pair!r} twice; give it once"
            )
    return matrix


def _as_correlation(given: Any, names: tuple[str, ...], varies: list[bool]) -> Numbers:
    """A checked matrix over the inputs that vary."""
    varying = [name for name, flag in zip(names, varies, strict=True) if flag]
    if is_pandas(given) and any(isinstance(name, str) for name in given.columns):
        if lacking := [name for name in varying if name not in given.columns]:
            raise ValueError(f"correlation lacks {listed(lacking)}; pass a column for each input")
        given = given.set_axis(given.columns) if varying[0] not in given.index else given
        given = given.loc[varying, varying]
    matrix = _from_pairs(given, varying) if isinstance(given, Mapping) else given
    matrix, d = as_finite(matrix, "correlation"), len(varying)
    if matrix.shape == (len(names), len(names)):
        matrix = matrix[np.flatnonzero(varies)][:, np.flatnonzero(varies)]
    if matrix.shape != (d, d):
        raise ValueError(
            f"correlation has shape {matrix.shape} but {d} inputs vary; pass ({d}, {d}), or "
            "{(name, name): value}"
        )
    diagonal = matrix.diagonal()
    matrix = require(abs(matrix - matrix.T) < 1e-5, matrix, "correlation", "symmetric")
    matrix = unless(
        abs(diagonal - 1).max() > 1e-5, matrix, "correlation must have 1 on its diagonal"
    )
    least = namespace(matrix).linalg.eigvalsh(detach(matrix))[0]
    return unless(
        least < 1e-10,
        matrix,
        lambda: (
            f"correlation must be positive definite, but has the eigenvalue {least:.3g}; its "
            "values contradict each other, so move some toward zero"
        ),
    )


def as_marginals(target: object) -> Marginals | None:
    """The Marginals that a law, or a dict of laws, stands for; None for any other target."""
    if isinstance(target, Marginals):
        return target

    def is_law(value: object) -> bool:
        if not isinstance(value, Mapping):
            return bool(library_of(value))
        return all(not isinstance(p, Mapping) and np.ndim(p) == 0 for p in value.values())

    named = isinstance(target, Mapping) and any(map(is_law, target.values()))
    return Marginals(target) if named or library_of(target) else None
