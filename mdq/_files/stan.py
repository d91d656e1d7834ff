"""What Stan's comments and column names say about the rows of its files."""

import re
from bisect import bisect

from mdq._files.table import Table
from mdq._files.text import TextTable


def keep_draws(table: TextTable, warmup: bool) -> None:
    """Leave out the rows that are not draws. A table that Stan did not write keeps them all."""
    found = (re.match(r'"?#\s*(\w+)\s*=\s*(\w+)', line) for line in table.comments.values())
    settings = {match[1]: match[2] for match in found if match}
    if "lp__" not in table.names or not settings:
        if among := [n for n in table.comments if len(table) and n > table.lines[0]]:
            table.notes.append(f"skipped {len(among)} comment line(s), from line {among[0]}")
        return
    table.drop_unended_row()
    if settings.get("method") == "optimize":
        raise ValueError(f"{table.path} comes from Stan's optimiser, so it holds no draws")
    if settings.get("method") == "variational":
        table.drop_first(1, "the approximation's mean")
    elif not warmup and (count := _count_warmup(table, settings)):
        table.drop_first(count, "warm-up")
        if not len(table):
            raise ValueError(f"{table.path} holds only warm-up; to read it, pass warmup=True")


def _count_warmup(table: TextTable, settings: dict[str, str]) -> int:
    for number, comment in table.comments.items():
        if "Adaptation terminated" in comment:
            return bisect(table.lines, number)
    # Diagnostic files, and runs without adaptation, do not mark the end of the warm-up.
    saved = settings.get("save_warmup", "").lower() in ("1", "true")
    if not saved or settings.get("algorithm", "").lower() == "fixed_param":
        return 0
    iterations, thin = settings.get("num_warmup", settings.get("warmup", "")), settings.get("thin")
    try:
        return -(-int(iterations) // int(thin or 1))
    except (ValueError, ZeroDivisionError):
        raise ValueError(
            f"{table.path} has saved warm-up, but its comments do not say how much; "
            "remove those rows and pass warmup=True"
        ) from None


def diagnostic_parameters(table: Table) -> list[str]:
    """The parameters of a diagnostic file, each of which has a p_ and a g_ column; else none."""
    names = [name for name in table.names if name and not name.endswith("__") and name[0] != "."]
    parameters = names[: len(names) // 3]
    expected = [prefix + name for prefix in ("", "p_", "g_") for name in parameters]
    return parameters if "lp__" in table.names and names == expected else []
