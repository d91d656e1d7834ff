"""Read draws, and their scores, from files."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mdq._files import stan
from mdq._files.columns import (
    choose,
    coordinates,
    doubt_columns,
    doubt_rows,
    find_weights,
    match_scores,
    record_of_tables,
)
from mdq._files.formats import read_file
from mdq._files.long import widen
from mdq._files.summaries import drop_summaries
from mdq._files.table import CellError, Table
from mdq._files.text import TextTable
from mdq._inputs.bookkeeping import LOG_WEIGHT, WEIGHT, doubt_repeats, weight_role
from mdq._inputs.names import listed
from mdq._inputs.record import Draws
from mdq._inputs.shares import UNIT_SUM
from mdq.kernels._warning import warn

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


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
    """Read draws from CmdStan's files, CSV, TSV, NumPy's files, Parquet, Feather or NetCDF.

    A CmdStan diagnostic file brings its own scores; its draws are on the unconstrained scale.
    The sampler's columns and row labels are not coordinates, and long format is pivoted. Pass the
    result whole, and its scores, chains, weights and divergences go with it. A file may be
    compressed. It may hold up to 8 GiB, and takes about twice that in memory while it is read.

    Args:
        paths: A file, or several with the same columns, such as one for each chain. "-" is
            standard input, and a folder is the parts of one Parquet table.
        scores: A file or files with the gradient of the log-density at each draw. Columns are
            matched by name where the files share names, and otherwise by position; rows, by any
            chain and draw labels that both have.
        columns: The coordinates, by name. "theta" stands for theta.1, theta.2, … or theta[1], ….
        warmup: Whether to keep the warm-up that Stan saved.
        header: Whether the files have a row of names. By default this is detected.
        decimal: The decimal mark, "." or ",". By default this is detected.
        encoding: The files' encoding. By default UTF-8, 16 and 32 are detected, and anything
            else is read as Windows-1252, with a warning.

    Returns:
        The points, their scores and weights if known, their names, and notes on what was left out.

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
    return join_tables(tables, score_tables, columns, strict=False)


@dataclass
class Reader:
    """Reads files into tables, with the options of `read_draws`."""

    warmup: bool
    header: bool | None
    decimal: str | None
    encoding: str | None
    _piped: bool = False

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
        tables = [self._read_one(path) for path in files]
        for table in tables[1:]:
            if differing := sorted(set(table.names) ^ set(tables[0].names)):
                raise ValueError(
                    f"{table.path} and {tables[0].path} must have the same columns, "
                    f"but only one of them has {listed(differing)}"
                )
        return tables

    def _read_one(self, path: str | os.PathLike[str]) -> Table:
        if path == "-" and self._piped:
            raise ValueError("standard input, -, can be read only once; name a file for the other")
        self._piped |= path == "-"
        source = None if path == "-" else os.fspath(path)
        table = read_file(source, self.header, self.decimal, self.encoding)
        if isinstance(table, TextTable):
            stan.keep_draws(table, self.warmup)
        stan.refuse_log_prob(table)
        if not len(table):
            raise ValueError(f"{table.path} has a header but no draws")
        drop_summaries(table)
        table = widen(table)
        table.weights = find_weights(table)
        return table


def join_tables(
    tables: list[Table],
    score_tables: list[Table],
    columns: str | Sequence[str] | None,
    strict: bool,
) -> Draws:
    """Join tables into draws. Values that are not finite are an error if strict."""
    first = tables[0]
    names = coordinates(first) if columns is None else choose(first, _as_names(columns))
    if first.weights in names:  # The user has made it a coordinate.
        first.weights = None
    points = stack(tables, names, strict)
    diagnostic = stan.diagnostic_gradients(first)
    if columns is None and not diagnostic:
        doubt_columns(first, names, points)
    doubt_rows(tables, points)
    weights, record = weights_of(tables), record_of_tables(tables)
    if doubt := doubt_repeats(record, points):
        warn(f"{first.path} {doubt}")
    saved = [table.scores for table in tables if table.scores]
    if score_tables and (diagnostic or saved):
        raise ValueError(f"{first.path} holds its own scores; pass no file of scores with it")
    score_tables, scores = score_tables or saved, None
    if diagnostic:
        # Stan writes the gradient of the potential energy, which is −log p.
        scores = -stack(tables, [diagnostic[name] for name in names], strict)
        first.notes.append("a diagnostic file, whose coordinates are on the unconstrained scale")
    elif score_tables:
        check_rows(tables, score_tables)
        scores = stack(score_tables, match_scores(score_tables[0], first, names), strict)
        scores = scores[record.rows_in(record_of_tables(score_tables), score_tables[0].path)]
    if columns is None and not diagnostic and len(names) < len(first.names):
        unused = set(first.names) - set(names)
        left = [name or "row names" for name in first.names if name in unused]
        first.notes.append(f"not coordinates: {listed(left, most=40)}")
    notes = [f"{table.path}: {note}" for table in tables + score_tables for note in table.notes]
    return Draws(points, scores, tuple(names), tuple(notes), weights, record=record)


def weight_column(table: Table) -> str | None:
    """The column that weighs the rows. A .weight is the later, as `mdq reweight` writes it."""
    return next((name for name in (WEIGHT, LOG_WEIGHT) if name in table.names), table.weights)


def weights_of(tables: list[Table]) -> np.ndarray | None:
    """Those of their rows, scaled to sum to one, if they have any."""
    first = tables[0]
    if not (name := weight_column(first)):
        return None
    are_logs = weight_role(name) == LOG_WEIGHT
    weights = np.concatenate([_read_weights(table, name, are_logs) for table in tables])
    if are_logs:
        weights = np.exp(weights - weights.max(initial=np.finfo(float).min))
    total = weights.sum()
    if not total > 0 or (weights.min() < 0 and abs(total - 1) > UNIT_SUM):
        raise ValueError(
            f"{first.path}: the weights in {name} sum to {total:.6g}; "
            "make them sum to one, or remove the column"
        )
    scaled = not are_logs and abs(total - 1) > UNIT_SUM
    first.notes.append(f"weights from {name}" + (f", which sums to {total:.6g}" if scaled else ""))
    return weights / total


def _read_weights(table: Table, name: str, are_logs: bool) -> np.ndarray:
    values = table.numbers([name])[:, 0]
    good = values < np.inf if are_logs else np.isfinite(values)  # log 0 is a weight
    if not good.all():
        row = int(good.argmin())
        raise ValueError(f"{table.place(row, name)} holds {values[row]}; mend or remove the row")
    return values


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
            fault = CellError(
                f"{table.place(row, names[column])} holds {values[row, column]}, which is not "
                "finite; remove the row"
            )
            if strict:
                raise fault
            warn(str(fault))
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
