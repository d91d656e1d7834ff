"""The commands that work on files of draws: thin, ksd, reweight and estimate."""

import os
import re
from argparse import Namespace
from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from unicodedata import normalize

import numpy as np

import mdq
from mdq._cli.output import say, write, write_table
from mdq._files import stan
from mdq._files.columns import choose, coordinates, record_of_tables
from mdq._files.dialect import is_gap
from mdq._files.draws import Reader, check_rows, join_tables, stack, weight_column, weights_of
from mdq._files.stored import stored_rows, with_columns
from mdq._files.table import CellError, Table
from mdq._files.write import encode_arrow, is_arrow, is_text
from mdq._inputs.bookkeeping import LOG_WEIGHT, ROW, WEIGHT
from mdq._inputs.names import listed
from mdq._inputs.record import Draws
from mdq.kernels._warning import warn


def thin(args: Namespace) -> None:
    """Write the chosen rows, in the order picked."""
    draws, tables, summary = _read(args, needs_scores=False)
    by = None if args.by is None else _labels(tables, args.by)
    by_scores = draws.scores is not None and by is None
    if by is None and draws.scores is None:
        summary.append("There are no scores, so the draws were thinned by MMD, toward themselves.")
    options = {"unique": args.unique, "refine": args.refine, "key": args.seed, "by": by}
    result = mdq.thin(draws, args.n, ordered=not args.unordered, **options)
    rows = np.asarray(result.indices).tolist()
    added: dict[str, list] = {ROW: [row + 1 for row in rows]} if args.row_numbers else {}
    if by is not None:
        added[WEIGHT] = np.asarray(result.weights).tolist()
        summary.append(f"Each of {len(set(by))} group(s) has its share; {WEIGHT} keeps its mass.")
    elif column := weight_column(tables[0]):
        summary.append(f"The picks count equally, so {column} is not written.")
    _write_rows(args.output, tables, rows, added)
    measure = "KSD" if by_scores else "MMD"
    say(
        *summary,
        f"Picked {args.n} rows, {len(set(rows))} distinct; {measure} {result.discrepancy:.4g}.",
    )


def _label_column(table: Table, by: str) -> str:
    name, *others = [by] if by in table.names else choose(table, [by])
    if others:
        raise ValueError(f"--by must name one column, but {by!r} stands for {len(others) + 1}")
    return name


def _labels(tables: list[Table], by: str) -> list[str]:
    """The cells of the column that --by names, as they are written."""
    labels = []
    for table in tables:
        name = _label_column(table, by)
        cells = [normalize("NFC", cell.strip()) for cell in table.column(name)]
        for row, cell in enumerate(cells):
            if is_gap(cell) or cell.lower() == "nan":
                raise ValueError(
                    f"{table.place(row, name)} holds {cell!r}, which stands for a missing label; "
                    "give it another, or drop the row"
                )
        labels += cells
    return labels


def ksd(args: Namespace) -> None:
    """Print the discrepancy alone on standard output."""
    draws, tables, summary = _read(args, needs_scores=True)
    kernel = mdq.kernels.IMQ(args.lengthscale)
    value = mdq.ksd(draws, kernel=kernel)
    column = weight_column(tables[0])
    weighted = f"the weights in {column}" if column else "equal weights"
    say(*summary, f"KSD, with the IMQ kernel of lengthscale {args.lengthscale:g} and {weighted}:")
    print(float(value))


def reweight(args: Namespace) -> None:
    """Write every row with its weight."""
    draws, tables, summary = _read(args, needs_scores=True)
    result = mdq.reweight(draws, constraint=args.constraint)
    before, old = result.history[0], "equal" if draws.weights is None else "the old"
    weights = np.asarray(result.weights)
    _write_rows(args.output, tables, range(len(weights)), {WEIGHT: weights.tolist()})
    if column := weight_column(tables[0]):
        summary.append(f"The new weights replace {column}.")
    say(
        *summary,
        f"KSD {result.discrepancy:.4g}, from {before:.4g} with {old} weights; "
        f"{(weights < 0).sum()} of the weights are negative.",
    )


def estimate(args: Namespace) -> None:
    """Write a row for each column whose expectation is wanted."""
    draws, tables, summary = _read(args, needs_scores=True)
    wanted = split_names(args.values, tables[0])
    names = choose(tables[0], wanted) if wanted else coordinates(tables[0])
    try:
        values = stack(tables, names, strict=True)
    except CellError as error:
        raise ValueError(error.advising("--values")) from error
    found = mdq.estimate(values, draws, order=args.order)
    columns = (
        found.value.tolist(),
        found.error.tolist(),
        np.average(values, 0, draws.weights).tolist(),
    )
    header = ["name", "estimate", "error", "mean"]
    write_table(args.output, header, zip(names, *columns, strict=True), {"name"})
    say(*summary, f"Estimated {len(names)} mean(s); the truth should lie within two errors.")


def _read(args: Namespace, needs_scores: bool) -> tuple[Draws, list[Table], list[str]]:
    """The draws, the tables whose rows stand for them in the output, and lines for the summary."""
    reader = Reader(args.warmup, args.header, args.decimal, args.encoding)
    tables = reader.read(args.files, "FILE")
    if len({os.path.realpath(path) for path in args.files}) < len(args.files):
        warn("a file is named twice, so its draws count twice")
    scores = reader.read(args.scores, "--scores") if args.scores else []
    columns = split_names(args.columns, tables[0])
    if by := getattr(args, "by", None):
        if scores or args.rows_from:
            raise ValueError("--by fits each group to its rows, with no --scores or --rows-from")
        by = _label_column(tables[0], by)
        tables[0].index = tables[0].index | {by}  # It labels the rows, and is no coordinate.
    draws = join_tables(tables, scores, columns, strict=True)
    if needs_scores and draws.scores is None:
        raise ValueError(
            f"{tables[0].path} has no scores, and {args.command} needs the log-density's gradient "
            "at each draw; pass --scores FILE, or a CmdStan diagnostic file"
        )
    notes = list(draws.notes)
    if getattr(args, "rows_from", None):
        tables = _matching(tables, reader.read(args.rows_from, "--rows-from"))
        notes += [f"{table.path}: {note}" for table in tables for note in table.notes]
        if draws.weights is None:
            draws = replace(draws, weights=weights_of(tables))
    elif args.command != "ksd" and stan.diagnostic_gradients(tables[0]):
        notes.append("For values on the constrained scale, add --rows-from OUTPUT.csv.")
    n, d = draws.points.shape
    return draws, tables, [f"Read {n} draws of {d} coordinate(s): {listed(draws.names)}.", *notes]


def split_names(words: list[str] | None, table: Table) -> list[str] | None:
    """Take a,b as two names, unless it is one, as z[1,2] is."""
    if words is None:
        return None
    names, known = [], set(table.names)
    for word in words:
        whole = word in known
        names += [word] if whole else filter(None, map(str.strip, re.split(r",(?![^[]*\])", word)))
    return names


def _matching(tables: list[Table], others: list[Table]) -> list[Table]:
    """The other tables, once they are seen to hold the same draws in the same order."""
    check_rows(tables, others)
    places = record_of_tables(tables).rows_in(record_of_tables(others), others[0].path)
    rows = np.arange(sum(map(len, others)))
    if (moved := np.flatnonzero(rows[places] != rows)).size:
        table, row = _locate(others, [int(moved[0])])[0]
        raise ValueError(
            f"{table.path}, {table.row_name(row)} is labelled as another draw; "
            "put the rows of --rows-from in the order of the draws"
        )
    if (mine := stan.log_density_column(tables[0])) and (lp := stan.log_density_column(others[0])):
        ours, theirs = stack(tables, [mine], strict=False), stack(others, [lp], strict=False)
        same = np.isclose(ours, theirs, rtol=1e-5, equal_nan=True)  # Stan may write only 6 digits
        if not same.all():
            table, row = _locate(others, [int(same.argmin())])[0]
            raise ValueError(
                f"{table.place(row, lp)} differs from that of the draw; "
                "give --rows-from the files of the same run, in the same order"
            )
    return others


def _locate(tables: list[Table], rows: Sequence[int]) -> list[tuple[Table, int]]:
    """The table, and the row within it, of rows that are counted through all the tables."""
    starts = [0, *accumulate(map(len, tables))]
    files = [bisect(starts, row) - 1 for row in rows]
    return [(tables[i], row - starts[i]) for i, row in zip(files, rows, strict=True)]


def _write_rows(
    path: str | None, tables: list[Table], rows: Sequence[int], added: dict[str, list]
) -> None:
    """Write rows in the first table's order of columns. Old weights would be stale, so they go."""
    first = tables[0]
    dropped = {*added, WEIGHT, LOG_WEIGHT, weight_column(first) or WEIGHT}
    if is_arrow(path) and (stored := stored_rows(tables, rows)) is not None:
        write(path, encode_arrow(path, with_columns(stored, added, dropped)))
        return
    for table in tables:
        table.settle_decimal(table.names)
    names = [name for name in first.names if name not in dropped]
    texts = set() if is_text(path) else {name for t in tables for name in t.text_columns()}
    lines = []
    for i, (table, row) in enumerate(_locate(tables, rows)):
        cells = table.cells(row)
        lines.append([cells[j] for j in table.positions(names)] + [c[i] for c in added.values()])
    write_table(path, [*names, *added] if first.header or added else None, lines, texts)
