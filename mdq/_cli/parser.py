"""The commands, their options and their help."""

import argparse
import math
import textwrap
from collections.abc import Callable
from typing import Any, NoReturn

from mdq import __version__
from mdq._cli.output import say

CUBE_KERNELS = {
    "l2-star": "L2Star",
    "anchored": "Anchored",
    "centred": "CentredL2",
    "wrap-around": "WrapAround",
    "periodic": "Periodic",
}

_MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}
_EXAMPLES = {
    "thin": """
        mdq thin output_*.csv -n 100 --columns mu tau theta -o best.csv
        mdq thin draws.csv --scores gradients.csv -n 100 > best.csv
        mdq thin table.csv --by species -n 100 -o few.csv
        mdq thin diagnostic.csv --rows-from output.csv -n 100 -o best.csv""",
    "ksd": """
        mdq ksd draws.csv --scores gradients.csv
        mdq ksd diagnostic_*.csv --lengthscale 0.5""",
    "reweight": """
        mdq reweight draws.csv --scores gradients.csv -o weighted.csv
        mdq reweight diagnostic.csv --rows-from output.csv --constraint simplex""",
    "estimate": """
        mdq estimate diagnostic.csv --rows-from output.csv
        mdq estimate draws.csv --scores gradients.csv --values mu tau -o means.csv""",
    "design": """
        mdq design inputs.toml -n 100 -o runs.csv
        mdq design inputs.toml -n 50 --keep runs.csv -o more.csv""",
    "summarise": """
        mdq summarise runs.csv --target inputs.toml --values stress -o summary.csv
        mdq summarise runs.csv --target draws.csv --quantiles 0.99 --above 250""",
    "cube": """
        mdq cube -n 256 -d 3 -o design.csv
        mdq cube -n 100 -d 2 --star
        mdq cube -n 64 -d 2 --kernel wrap-around --seed 1""",
    "stipple": """
        mdq stipple photo.jpg -n 5000 -o dots.svg""",
    "demo": """
        mdq demo""",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        raw = argparse.RawDescriptionHelpFormatter
        super().__init__(**options, allow_abbrev=False, formatter_class=raw)

    def error(self, message: str) -> NoReturn:
        say(f"mdq: error: {message}; see {self.prog} --help")
        self.exit(2)


def build_parser() -> argparse.ArgumentParser:
    """The parser. `module` and `command` in its result name the function to run."""
    parser = _Parser(
        prog="mdq",
        description="Replace a probability distribution by a few well-placed points.",
        epilog=_epilog([text.split("\n")[1] for text in _EXAMPLES.values()]),
    )
    parser.add_argument("--version", action="version", version=f"mdq {__version__}")
    _add_common(parser, seed=0, cache=True)
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, module: str, summary: str, details: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            aliases=["summarize"] * (name == "summarise"),
            help=summary,
            description=textwrap.fill(f"{summary[0].upper()}{summary[1:]}. {details}", 79),
            epilog=_epilog(_EXAMPLES[name].split("\n")[1:]),
        )
        _add_common(sub, seed=argparse.SUPPRESS, cache=argparse.SUPPRESS)
        sub.set_defaults(module=module, command=name)
        return sub

    thin = command(
        "thin",
        "draws",
        "pick the n draws that best stand for the target",
        "With scores, it minimises the kernel Stein discrepancy (KSD) from the target; without, "
        "the maximum mean discrepancy (MMD) from all the draws. A column .weight or "
        ".log_weight weighs the draws; the picks count equally, except with --by.",
    )
    _add_count(thin)
    thin.add_argument("--unique", action="store_true", help="pick no row twice")
    thin.add_argument(
        "--refine", type=_whole(0), default=0, metavar="PASSES", help="passes that swap picks"
    )
    thin.add_argument("--by", metavar="COLUMN", help="labels; each group gets its share of picks")
    thin.add_argument("--unordered", action="store_true", help="the rows are a table, not a chain")
    thin.add_argument(
        "--row-numbers", action="store_true", help="add a column .row that counts draws from 1"
    )
    _add_draws(thin, writes=True)

    ksd = command(
        "ksd",
        "draws",
        "measure how far draws are from the target",
        "Prints the kernel Stein discrepancy with the IMQ kernel; lower is better. It needs "
        "scores. A column .weight or .log_weight gives the weights.",
    )
    ksd.add_argument("--lengthscale", type=_positive, default=1.0, help="default: 1")
    _add_draws(ksd, writes=False)

    reweight = command(
        "reweight",
        "draws",
        "give each draw the weight that best corrects the sample",
        "Writes every row, with a column .weight. It needs scores.",
    )
    reweight.add_argument(
        "--constraint",
        choices=["sum", "simplex"],
        default="sum",
        help="sum: the weights sum to one (default); simplex: and none is negative",
    )
    _add_draws(reweight, writes=True)

    estimate = command(
        "estimate",
        "draws",
        "estimate the mean of each column, with a standard error",
        "The scores make it closer than the plain mean. Writes the columns name, estimate, error "
        "and mean, which is the plain one.",
    )
    estimate.add_argument("--values", **_MANY, metavar="NAME", help="the columns (default: all)")
    estimate.add_argument(
        "--order", type=_whole(0), default=2, help="the highest degree of polynomials (default: 2)"
    )
    _add_draws(estimate, writes=True)

    design = command(
        "design",
        "study",
        "choose the n runs of a simulator that tell the most",
        "Under [inputs], the TOML file gives each input a law of scipy.stats, as in load = "
        '{law = "gumbel_r", loc = 10, scale = 2}; labels, as in grade = {A = 0.7, B = 0.3}; or a '
        'number. Above that line it may have correlation = [["load", "grade", 0.5]].',
    )
    design.add_argument("files", nargs=1, metavar="INPUTS", help="a TOML file")
    _add_count(design)
    design.add_argument("--keep", metavar="FILE", help="earlier runs; the new ones go below them")
    _add_output(design)
    _add_reading(design)

    summarise = command(
        "summarise",
        "study",
        "estimate the mean, sd, quantiles and tail of each result, with errors",
        "Each row holds a run's inputs and its results, in any order; a blank result is a failed "
        "run. Writes the columns name, statistic, estimate, error and method.",
    )
    add = summarise.add_argument
    add("files", nargs=1, metavar="RUNS", help="a table; - is standard input")
    add("--target", nargs="+", required=True, metavar="FILE", help="a .toml of inputs, or draws")
    add("--values", **_MANY, metavar="NAME", help="the results (default: all but the inputs)")
    levels, text = [0.05, 0.5, 0.95], "levels (default: 0.05 0.5 0.95)"
    add("--quantiles", nargs="+", type=_between(0, 1), default=levels, metavar="Q", help=text)
    finite, text = _between(-math.inf, math.inf), "give the chance of a result above each"
    add("--above", **_MANY, type=finite, default=[], metavar="LIMIT", help=text)
    text = "give the chance of a result below each"
    add("--below", **_MANY, type=finite, default=[], metavar="LIMIT", help=text)
    _add_output(summarise)
    _add_reading(summarise)

    cube = command("cube", "spread", "spread n points evenly over the unit cube", "Writes CSV.")
    _add_count(cube)
    cube.add_argument("-d", type=_whole(1), required=True, help="the number of dimensions")
    aim = cube.add_mutually_exclusive_group()
    aim.add_argument(
        "--kernel",
        choices=list(CUBE_KERNELS),
        help="a classical discrepancy to minimise, in place of the default fit",
    )
    aim.add_argument("--star", action="store_true", help="minimise the star discrepancy instead")
    _add_output(cube)

    stipple = command(
        "stipple", "spread", "draw a picture with n dots", "Dots are dense where it is dark."
    )
    stipple.add_argument("files", nargs=1, metavar="IMAGE", help="PNG, JPEG, GIF, TIFF, BMP, WebP")
    _add_count(stipple)
    stipple.add_argument("--radius", type=_positive, help="of a dot, in the image's pixels")
    _add_output(stipple, "a .svg, .png or .csv file (default: CSV on standard output)")

    command(
        "demo",
        "demo",
        "turn the eight-schools posterior into 100 points",
        "Works from the log-density alone, and compares the points with 100 exact draws.",
    )
    return parser


def _add_common(parser: argparse.ArgumentParser, seed: object, cache: object) -> None:
    """The options that may stand before a command or after it, with their defaults."""
    add, text = parser.add_argument, "keep no compiled programs in the cache folder"
    add("--seed", type=_whole(0), default=seed, help="seed for random choices (default: 0)")
    add("--no-cache", action="store_false", dest="cache", default=cache, help=text)


def _add_draws(parser: argparse.ArgumentParser, writes: bool) -> None:
    add = parser.add_argument
    kinds = "CmdStan, CSV, TSV, NumPy, Parquet or NetCDF, up to 8 GiB; - is standard input"
    add("files", nargs="+", metavar="FILE", help=kinds)
    add("--scores", **_MANY, metavar="FILE", help="the log-density's gradient at each draw")
    add("--columns", **_MANY, metavar="NAME", help="the coordinates; theta means theta.1, ...")
    if writes:
        add("--rows-from", **_MANY, metavar="FILE", help="use the matching rows of this file")
        _add_output(parser)
    _add_reading(parser, draws=True)


def _add_reading(parser: argparse.ArgumentParser, draws: bool = False) -> None:
    add = parser.add_argument_group("reading files").add_argument
    if draws:
        add("--warmup", action="store_true", help="keep the warm-up that Stan saved")
        text = "whether there is a row of names"
        add("--header", action=argparse.BooleanOptionalAction, help=text)
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="the code page of files that are not Unicode, such as cp1251")


def _add_count(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-n", type=_whole(1), required=True, help="the number of points")


def _add_output(parser: argparse.ArgumentParser, text: str | None = None) -> None:
    text = text or "a .csv, .tsv, .npy, .npz or .parquet file (default: CSV on standard output)"
    parser.add_argument(
        "-o", "--output", type=lambda path: None if path == "-" else path, metavar="OUT", help=text
    )


def _epilog(examples: list[str]) -> str:
    return "\n  ".join(["examples:", *map(str.strip, examples)])


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) < 2**63:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least}; got {text!r}")
        return int(text)

    return convert


def _between(low: float, high: float, rule: str = "") -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if low < float(text) < high:
                return float(text)
        except ValueError:
            pass
        wanted = rule or f"a number between {low:g} and {high:g}"
        raise argparse.ArgumentTypeError(f"must be {wanted}; got {text!r}")

    return convert


_positive = _between(0, math.inf, "a positive number")
