"""The commands of a study whose simulator is not in Python: design and summarise."""

import os
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

import mdq
from mdq._cli.draws import split_names
from mdq._cli.output import say, write, write_table
from mdq._files import dialect
from mdq._files.columns import choose, coordinates
from mdq._files.draws import Reader, join_tables
from mdq._files.formats import read_file
from mdq._files.stored import stored_rows, with_columns
from mdq._files.summaries import drop_summaries
from mdq._files.table import CellError, Table, unescape
from mdq._files.text import TextTable
from mdq._files.toml import read_inputs
from mdq._files.write import encode_arrow, is_arrow
from mdq._inputs.bookkeeping import ROW_NAMES, WEIGHT, is_reserved
from mdq._inputs.names import listed
from mdq._study.outcomes import spans
from mdq._targets.laws import Categories, Fixed
from mdq._targets.marginals import Marginals, as_law
from mdq.kernels._warning import warn

SUMMARY_COLUMNS = ["name", "statistic", "estimate", "error", "method"]


def design(args: Namespace) -> None:
    """Write a row for each run to be made, below any that are kept."""
    inputs = _marginals(args.files[0], args)
    _spare_results(args, inputs.names)
    laws = zip(inputs.names, inputs.laws, strict=True)
    texts = {name for name, law in laws if isinstance(law, Categories)}
    kept, stored, header, rows = None, None, list(inputs.names), []
    if args.keep:
        table = _read(args.keep, args, inputs)
        kept, stored = _points(table, inputs), stored_rows([table], range(len(table)))
        table.settle_decimal(table.names)
        texts |= table.text_columns() - set(header)
        header = [name for name in dict.fromkeys(table.names + header) if name != WEIGHT]
        rows = [dict(zip(table.names, table.cells(i), strict=True)) for i in range(len(table))]
    result = mdq.quantise(inputs, args.n, keep=kept, key=args.seed)
    columns = {name: np.asarray(column).tolist() for name, column in result.points.items()}
    for i, row in enumerate(rows):  # A kept number keeps its digits, and a label is spelt as given.
        row |= {k: c[i] for k, c in columns.items() if k not in row or isinstance(c[i], str)}
    rows += [{k: c[i] for k, c in columns.items()} for i in range(len(rows), len(result.weights))]
    if stored is not None and is_arrow(args.output):
        write(args.output, encode_arrow(args.output, with_columns(stored, columns, {WEIGHT})))
    else:
        lines = ([row.get(name, "") for name in header] for row in rows)
        write_table(args.output, header, lines, texts)
    below = f", below the {len(rows) - args.n} that were kept" * bool(args.keep)
    say(f"Placed {args.n} run(s) of {listed(inputs.names)}{below}.", repr(result.check))


def summarise(args: Namespace) -> None:
    """Write a row for each figure of each output, and show them as a table."""
    table = _read(args.files[0], args)
    wanted = choose(table, split_names(args.values, table) or [])
    if args.target[0].lower().endswith(".toml"):
        if len(args.target) > 1:
            raise ValueError("--target takes one TOML file, or files of draws")
        target = _marginals(args.target[0], args)
        inputs, points = target.names, _points(table, target)
    else:
        tables = Reader(False, None, args.decimal, args.encoding).read(args.target, "--target")
        present, results = set(table.names), set(wanted)
        inputs = [name for name in coordinates(tables[0]) if name in present]
        if not (inputs := [name for name in inputs if name not in results] or inputs):
            raise ValueError(
                f"{table.path} has none of the columns of {tables[0].path}, which are "
                f"{listed(tables[0].names)}; keep each run's inputs beside its results"
            )
        target, points = join_tables(tables, [], inputs, strict=True), _finite(table, inputs)
    _spare_results(args, inputs)
    names = wanted or _result_columns(table, inputs)

    weights = _finite(table, [WEIGHT])[:, 0] if WEIGHT in table.names else np.ones(len(table))
    runs = mdq.PointSet(
        points,
        weights,
        discrepancy=np.zeros(()),
        kernel=None,
        history=np.zeros(0),
        converged=np.ones((), bool),
    )
    summary = mdq.summarise(_results(table, names), runs, target)
    figures = {"mean": summary.mean, "sd": summary.sd}
    figures |= {f"quantile {q:.12g}": summary.quantile(q) for q in args.quantiles}
    figures |= {f"above {t:.12g}": summary.above(t) for t in args.above}
    figures |= {f"below {t:.12g}": summary.below(t) for t in args.below}
    rows = [
        [name, figure, float(value[name]), float(error[name]), str(summary.method[name])]
        for name in names
        for figure, (value, error) in figures.items()
    ]
    write_table(args.output, SUMMARY_COLUMNS, rows, {"name"})
    say(f"Read {len(table)} runs of {listed(inputs)}.", *repr(summary).splitlines())
    say("The truth should lie within two errors.")


def _spare_results(args: Namespace, inputs: Sequence[str]) -> None:
    """Refuse an output that holds runs with their results: some inputs, and more columns."""
    if args.output is None or not os.path.isfile(args.output):
        return
    try:
        table = read_file(args.output, True, args.decimal, args.encoding, ragged=True)
    except ValueError:  # It is no table that summarise could have read.
        return
    others = [name for name in table.names if name not in inputs]
    filled = [name for name in others if any(table.column(name))]
    if filled and table.names != SUMMARY_COLUMNS and len(others) < len(table.names):
        raise ValueError(
            f"the output {args.output} holds results, in {listed(filled)}; choose another name, "
            "or delete it yourself"
        )


def _result_columns(table: Table, inputs: Sequence[str]) -> list[str]:
    """All columns but the inputs, the rows' labels and remarks; with a note of what is left out."""
    others, words = [name for name in table.names if name not in inputs], table.word_columns()
    labels = {name for name in others if is_reserved(name) or ROW_NAMES.fullmatch(name)}
    labels |= table.index | {name for name in words if _flags(table, name) is None}
    numbering = [[str(start + row) for row in range(len(table))] for start in (0, 1)]
    labels |= {name for name in others if table.column(name) in numbering}
    if not (names := [name for name in others if name not in labels]):
        raise ValueError(f"{table.path} holds only inputs; add a column of results")
    if left := [name for name in others if name in labels and name != WEIGHT]:
        say(f"{table.path}: left out {listed(left)}, as labels or remarks; --values chooses.")
    return names


def _flags(table: Table, name: str) -> np.ndarray | None:
    """A column of TRUE and FALSE as ones and zeros, with NaN for anything else; or None."""
    cells = np.array([cell.casefold() for cell in table.column(name)], object)
    known = (cells == "true") | (cells == "false")
    mostly = 2 * known.sum() > (cells != "").sum()
    return np.where(known, cells == "true", np.nan).astype(float) if mostly else None


def _marginals(path: str, args: Namespace) -> Marginals:
    laws, pairs = read_inputs(path, args.encoding)
    try:
        laws = {name: as_law(law, f"inputs[{name!r}]") for name, law in laws.items()}
        return Marginals(laws, correlation=pairs or None)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _read(path: str, args: Namespace, inputs: Marginals | None = None) -> Table:
    source = None if path == "-" else path
    # With no column of numbers, nothing shows where the header is.
    only_labels = inputs is not None and all(isinstance(law, Categories) for law in inputs.laws)
    table = read_file(source, only_labels or None, args.decimal, args.encoding, ragged=True)
    if not len(table):
        raise ValueError(f"{table.path} has a header but no runs")
    drop_summaries(table)
    if isinstance(table, TextTable):
        table.note_comments()
    say(*(f"{table.path}: {note}" for note in table.notes))
    return table


def _numbers(table: Table, names: list[str], gaps: bool = False) -> np.ndarray:
    try:
        return table.numbers(names, gaps=gaps)
    except CellError as error:  # No column of a run can be left out.
        raise ValueError(*error.args) from error


def _finite(table: Table, names: list[str]) -> np.ndarray:
    x = _numbers(table, names)
    for row, j in np.argwhere(~np.isfinite(x))[:1].tolist():
        raise ValueError(f"{table.place(row, names[j])} holds {x[row, j]}; mend it")
    return x


def _results(table: Table, names: list[str]) -> dict[str, np.ndarray]:
    """Columns with NaN for each failed run."""
    y = _numbers(table, names, gaps=True)
    for j, name in enumerate(names):
        y[:, j] = y[:, j] if (flags := _flags(table, name)) is None else flags
    for row, j in np.argwhere(np.isinf(y))[:1].tolist():
        raise ValueError(f"{table.place(row, names[j])} is infinite; blank it if that run failed")
    for j in np.flatnonzero(np.isnan(y).all(axis=0))[:1].tolist():
        raise ValueError(f"{table.path}, {table.column_name(names[j])} holds no number; fill it")
    if rows := np.flatnonzero(np.isnan(y).any(axis=1)).tolist():
        kind = table.row_name(0).split()[0]
        places = spans([int(table.row_name(row).split()[-1]) for row in rows])
        say(f"{table.path}: a result is blank, or is not a number, on {kind}(s) {places}.")
    return dict(zip(names, y.T, strict=True))


def _points(table: Table, inputs: Marginals) -> dict[str, np.ndarray]:
    """Each run's inputs. A column of a fixed number may be left out, but may not differ."""
    laws = dict(zip(inputs.names, inputs.laws, strict=True))
    present = set(table.names)
    laws = {k: law for k, law in laws.items() if k in present or not isinstance(law, Fixed)}
    if lacking := [name for name in laws if name not in present]:
        raise ValueError(
            f"{table.path} has no column {listed(lacking)}, only {listed(table.names)}; keep each "
            "run's inputs beside its results"
        )
    numeric = [name for name, law in laws.items() if not isinstance(law, Categories)]
    points = dict(zip(numeric, _finite(table, numeric).T, strict=True)) if numeric else {}
    for name, law in laws.items():
        if isinstance(law, Categories):
            points[name] = _labels(table, name, law.labels)
        elif not (good := law.admits(points[name])).all():
            raise ValueError(
                f"{table.place(row := int(good.argmin()), name)} holds {points[name][row]:.6g}, "
                "which its law cannot give; are these the runs of these inputs?"
            )
    rows = list(zip(*(column.tolist() for column in points.values()), strict=True))
    if not all(law.discrete for law in inputs.varying) and (twice := len(rows) - len(set(rows))):
        warn(f"{table.path}: {twice} row(s) repeat the inputs of another, and count again")
    return points


def _labels(table: Table, name: str, labels: tuple[str, ...]) -> np.ndarray:
    """A column of labels, which a spreadsheet may have respelt: 01 as 1, or true as TRUE."""

    def gist(text: str) -> str | float:
        text = text.strip().replace("−", "-")
        number = dialect.is_number(text) and np.isfinite(float(text.replace(",", ".")))
        return float(text.replace(",", ".")) if number else text.casefold()

    found = []
    for row, cell in enumerate(table.column(name)):
        text = cell if cell in labels else unescape(cell)
        alike = [text] if text in labels else [a for a in labels if gist(a) == gist(text)]
        if len(alike) != 1:
            raise ValueError(
                f"{table.place(row, name)} holds {cell[:40]!r}; make it one of {listed(labels)}"
            )
        found += alike
    return np.array(found)
