"""The command line. JAX is loaded only after the arguments are parsed, so help comes at once."""

import importlib
import sys
import warnings
from collections.abc import Sequence

from mdq._cli.output import check_destination, say
from mdq._cli.parser import build_parser
from mdq._cli.process import buffer_output, discard_output, start_cache, stop_on_signals

# The arguments that name files or folders to read.
_INPUTS = ("files", "scores", "rows_from", "target", "keep")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    own_process = argv is None  # otherwise the process is another program's
    try:
        if own_process:
            stop_on_signals()
            buffer_output()
        try:
            return _run(argv, own_process)
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        say("mdq: interrupted")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if own_process:
            discard_output()
        if isinstance(error, BrokenPipeError):  # The reader, such as head, has had enough.
            return 141
        say(f"mdq: error: {_describe(error)}")
        return 1


def _run(argv: Sequence[str] | None, own_process: bool) -> int:
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help(sys.stderr)
        return 2
    given, inputs = vars(args), []
    for paths in filter(None, map(given.get, _INPUTS)):
        inputs += [paths] if isinstance(paths, str) else paths
    check_destination(given.get("output"), inputs)

    import jax

    if own_process and args.command == "cube":  # Its search gains nothing from an accelerator.
        jax.config.update("jax_platforms", "cpu")

    from mdq._files.write import format_of
    from mdq._runtime.host import in_float64

    if args.command != "stipple":
        format_of(given.get("output"))
    jax.config.update("jax_enable_x64", True)
    module = importlib.import_module(f"mdq._cli.{args.module}")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"mdq: warning: {message}")
        if own_process:
            start_cache(args.cache)
        with in_float64():
            getattr(module, args.command)(args)
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    status = getattr(error, "error_code_string", None)  # of a jax.errors.JaxRuntimeError
    if isinstance(error, MemoryError) or status == "RESOURCE_EXHAUSTED":
        return "out of memory; use fewer points, rows or columns"
    return str(error)
