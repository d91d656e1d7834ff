"""Read draws, and their scores, from files."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mdq._files import arrays, stan
from mdq._files.columns import WEIGHT, choose, coordinates, listed, match_scores
from mdq._files.lines import check_size, read_lines
from mdq._files.table import Table
from mdq._files.text import TextTable
from mdq._inputs.checks import warn
from mdq._inputs.progress import progress

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """The draws that `read_draws` found, file after file.

    Attributes:
        points: The draws, a float64 NumPy array of shape (n, d).
        scores: The gradient of the log-density at each draw, of the same shape; or None.
        names: The name of each coordinate. A file without a header gets x1, x2, ….
        notes: What was left out, such as warm-up, a title or the sampler's columns.
    """

    points: np.ndarray
    scores: np.ndarray | None
    names: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        scores = "without" if self.scores is None else "with"
        summary = f"{len(self.points)} draws of {listed(self.names)}, {scores} scores"
        return "\n  ".join([summary, *self.notes])


def read_draws(
    paths: Paths,
    *,
    scores: Paths | None = None,
    columns: str | Sequence[str] | None = None,
    warmup: bool = False,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Draws:
    """Read draws from CmdStan's files, from CSV or TSV, or from .npy or .npz.

    A CmdStan diagnostic file brings its own scores; its draws are on the unconstrained scale.
    The sampler's columns and row labels are not coordinates. A file may hold up to 8 GiB, and
    takes about twice its size in memory while it is read.

    Args:
        paths: A file, or several with the same columns, such as one for each chain.
        scores: A file or files with the gradient of the log-density at each draw. Columns are
            matched by name where the files share names, and otherwise by position.
        columns: The coordinates, by name. "theta" stands for theta.1, theta.2, … or theta[1], ….
        warmup: Whether to keep the warm-up that Stan saved.
        header: Whether the files have a row of names. By default this is detected.
        decimal: The decimal mark, "." or ",". By default this is detected.
        encoding: The files' encoding. By default UTF-8, 16 and 32 are detected, and anything
            else is read as Windows-1252, with a warning.

    Returns:
        The points, their scores if known, their names, and notes on what was left out.

    Raises:
        ValueError: If a cell is empty or not a number, or the layout is ambiguous. The message
            gives the file, line and column. `nan` and `inf` are read, with a warning.

    Example:
        >>> import pathlib, tempfile
        >>> import mdq
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "draws.csv")
        ...     _ = path.write_text("lp__;mu;tau\\n-3,1;0,5;2\\n-2,8;1,5;3\\n")
        ...     draws = mdq.read_draws(path)
        >>> draws.names, draws.points.tolist()
        (('mu', 'tau'), [[0.5, 2.0], [1.5, 3.0]])
    """
    reader = Reader(warmup, header, decimal, encoding)
    tables = reader.read(paths, "paths")
    score_tables = [] if scores is None else reader.read(scores, "scores")
    if weights := {WEIGHT, ".log_weight"} & set(tables[0].names):
        warn(f"{tables[0].path}: the column {min(weights)!r} is not used; all rows count equally")
    return gather(tables, score_tables, columns, strict=False)


@dataclass(frozen=True)
class Reader:
    """Reads files into tables, with the options of `read_draws`."""

    warmup: bool
    header: bool | None
    decimal: str | None
    encoding: str | None

    def read(self, paths: Paths, name: str) -> list[Table]:
        """Read files that all have the same columns."""
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ","; got {self.decimal!r}')
        if self.header is not None and not isinstance(self.header, bool):
            raise TypeError(f"header must be True, False or None; got {self.header!r}")
        files = (
            list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
        )
        if not all(isinstance(path, str | os.PathLike) for path in files):
            raise TypeError(f"{name} must be a path or a list of paths; got {type(paths).__name__}")
        if not files:
            raise ValueError(f"{name} is empty; pass at least one file")
        tables = [self._read_one(os.fspath(path)) for path in files]
        for table in tables[1:]:
            if differing := sorted(set(table.names) ^ set(tables[0].names)):
                raise ValueError(
                    f"{table.path} and {tables[0].path} must have the same columns, "
                    f"but only one of them has {listed(differing)}"
                )
        return tables

    def _read_one(self, path: str) -> Table:
        with open(path, "rb") as file:
            check_size(path, size := os.fstat(file.fileno()).st_size)
            if arrays.is_array_file(file):
                return arrays.read_arrays(file, path)
            with progress(size or None, "reading") as bar:
                lines = read_lines(file, path, self.encoding, bar)
                table = TextTable(lines, path, self.header, self.decimal)
        stan.keep_draws(table, self.warmup)
        if not len(table):
            raise ValueError(f"{path} has a header but no draws")
        return table


def gather(
    tables: list[Table],
    score_tables: list[Table],
    columns: str | Sequence[str] | None,
    strict: bool,
) -> Draws:
    """Join tables into draws. Values that are not finite are an error if strict."""
    first = tables[0]
    names = coordinates(first) if columns is None else choose(first, _as_names(columns))
    points = stack(tables, names, strict)
    diagnostic = stan.diagnostic_parameters(first)
    saved = [t.scores for t in tables if isinstance(t, arrays.ArrayTable) and t.scores]
    if score_tables and (diagnostic or saved):
        raise ValueError(f"{first.path} holds its own scores; pass no file of scores with it")
    score_tables, scores = score_tables or saved, None
    if diagnostic:
        # Stan writes the gradient of the potential energy, which is −log p.
        scores = -stack(tables, [f"g_{name}" for name in names], strict)
        first.notes.append("a diagnostic file, whose coordinates are on the unconstrained scale")
    elif score_tables:
        check_rows(tables, score_tables)
        scores = stack(score_tables, match_scores(score_tables[0], first, names), strict)
    if columns is None and not diagnostic and len(names) < len(first.names):
        unused = set(first.names) - set(names)
        left = [name or "row names" for name in first.names if name in unused]
        first.notes.append(f"not coordinates: {listed(left)}")
    notes = [f"{table.path}: {note}" for table in tables + score_tables for note in table.notes]
    return Draws(points, scores, tuple(names), tuple(notes))


def check_rows(tables: list[Table], others: list[Table]) -> None:
    """Require one row in the others for each row of the tables, file by file if they pair off."""
    paired = len(tables) == len(others)
    groups = [([a], [b]) for a, b in zip(tables, others, strict=True)] if paired else []
    for ours, theirs in groups or [(tables, others)]:
        n, m = sum(map(len, ours)), sum(map(len, theirs))
        if n != m:
            raise ValueError(
                f"{' + '.join(t.path for t in theirs)} has {m} rows but "
                f"{' + '.join(t.path for t in ours)} has {n} draws; pass one row for each draw"
            )


def _as_names(columns: str | Sequence[str]) -> list[str]:
    many = isinstance(columns, Iterable) and not isinstance(columns, str)
    names = list(columns) if many else [columns]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"columns must be names, such as ['mu', 'x2']; got {columns!r}")
    if not names:
        raise ValueError("columns is empty; name at least one, or pass None for all")
    return list(map(str, names))


def stack(tables: list[Table], names: list[str], strict: bool) -> np.ndarray:
    """The named columns of all the tables, one table below another."""
    blocks = [table.numbers(names) for table in tables]
    for table, values in zip(tables, blocks, strict=True):
        finite = np.isfinite(values)
        if not finite.all():
            row, column = divmod(int(finite.argmin()), len(names))
            message = (
                f"{table.place(row, names[column])} holds {values[row, column]}, which is not "
                "finite; remove the row, or leave the column out of columns=[...]"
            )
            if strict:
                raise ValueError(message)
            warn(message)
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
