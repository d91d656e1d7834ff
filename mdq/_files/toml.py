"""Read the TOML file that gives a study's inputs their laws."""

import difflib
import tomllib
from typing import Any

from mdq._files.formats import open_file
from mdq._files.lines import read_lines
from mdq._inputs.names import listed


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _frozen(entry: dict[str, Any], where: str) -> Any:
    """The law of scipy.stats that an entry names. Nothing else of SciPy's can be reached."""
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    known = {name: law for name, law in vars(stats).items() if isinstance(law, kinds)}
    name, arguments = entry["law"], {key: entry[key] for key in entry if key != "law"}
    if name not in known:
        close = difflib.get_close_matches(name.lower(), known) or ["norm", "uniform", "gumbel_r"]
        raise ValueError(f"{where}: scipy.stats has no law {name!r}; try {listed(close)}")
    law = known[name]
    needed = (law.shapes or "").replace(",", " ").split()
    allowed = [*needed, "loc", *["scale"] * isinstance(law, stats.rv_continuous)]
    if not set(needed) <= set(arguments) <= set(allowed):
        musts = f", and needs {listed(needed)}" * bool(needed)
        given = listed(list(arguments)) or "none"
        raise ValueError(f"{where}: {name} takes {listed(allowed)}{musts}; got {given}")
    if wrong := [key for key in arguments if not _is_number(arguments[key])]:
        raise ValueError(f"{where}: {wrong[0]} must be a number; got {arguments[wrong[0]]!r}")
    return law(**arguments)


def _law(entry: object, where: str) -> Any:
    if isinstance(entry, dict) and isinstance(entry.get("law"), str):
        return _frozen(entry, where)
    if isinstance(entry, dict) and {"loc", "scale"} & set(entry):
        raise ValueError(f'{where} has loc or scale, but no law; add one, as in law = "norm"')
    if _is_number(entry) or (isinstance(entry, dict) and all(map(_is_number, entry.values()))):
        return entry
    raise ValueError(
        f'{where} must be a law, as in {{law = "norm", loc = 0, scale = 1}}; labels, as in '
        f'{{A = 0.7, "1.5" = 0.3}}; or a number. Got {entry!r}'
    )


def _pairs(entries: list, path: str) -> dict[tuple[str, str], float]:
    pairs = {}
    for entry in entries if isinstance(entries, list) else [entries]:
        is_triple = isinstance(entry, list) and len(entry) == 3 and _is_number(entry[2])
        if not is_triple or not all(isinstance(name, str) for name in entry[:2]):
            raise ValueError(
                f'{path}: correlation must be like [["load", "width", 0.5]]; got {entry!r}'
            )
        if pairs.setdefault((entry[0], entry[1]), entry[2]) != entry[2]:
            raise ValueError(f"{path}: correlation gives {entry[:2]} twice; give it once")
    return pairs


def read_inputs(path: str, encoding: str | None) -> tuple[dict[str, Any], dict]:
    """Laws by name, and correlations by pair."""
    with open_file(path) as file:
        blocks = read_lines(file, path, encoding, lambda _: None)
        text = "".join(line for block in blocks for _, line in block.each())
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    inputs = document.get("inputs")
    if not isinstance(inputs, dict) or not inputs:
        raise ValueError(f"{path} has no [inputs]; under that line, give each input a law")
    if unknown := sorted(set(document) - {"inputs", "correlation"}):
        raise ValueError(
            f"{path} has {listed(unknown)}, but may hold only correlation and [inputs]"
        )
    if isinstance(inputs.get("correlation"), list):
        raise ValueError(f"{path}: correlation stands among the inputs; move it above [inputs]")
    if odd := [name for name in inputs if not name or name != name.strip()]:
        raise ValueError(
            f"{path}: the name {odd[0]!r} is blank, or has blanks at an end; rename it"
        )
    laws = {name: _law(entry, f"{path}, input {name!r}") for name, entry in inputs.items()}
    return laws, _pairs(document.get("correlation", []), path)
