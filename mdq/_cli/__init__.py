"""The command line. JAX is loaded only after the arguments are parsed, so help comes at once."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from mdq._cli.output import check_destination, say
from mdq._cli.parser import build_parser
from mdq._cli.process import start_cache, stop_on_interrupt


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    if argv is None:  # otherwise the process is another program's
        stop_on_interrupt()
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        given = vars(args)
        inputs = [p for name in ("files", "scores", "rows_from") for p in given.get(name) or []]
        check_destination(given.get("output"), inputs)

        import jax

        from mdq._files.write import format_of

        if args.command != "stipple":
            format_of(given.get("output"))
        jax.config.update("jax_enable_x64", True)
        module = importlib.import_module(f"mdq._cli.{args.module}")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"mdq: warning: {message}")
            if argv is None:
                start_cache(args.cache)
            getattr(module, args.command)(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as head, has had enough. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("mdq: interrupted")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        say(f"mdq: error: {_describe(error)}")
        return 1
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    status = getattr(error, "error_code_string", None)  # of a jax.errors.JaxRuntimeError
    if isinstance(error, MemoryError) or status == "RESOURCE_EXHAUSTED":
        return "out of memory; use fewer points, rows or columns"
    return str(error)
