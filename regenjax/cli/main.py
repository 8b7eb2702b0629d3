"""The `regenjax` command, and how it ends. JAX is not imported until work begins."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from regenjax.cli.arguments import parser


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"regenjax: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0; 1 for a wrong `bench`; 2 for bad input; 130 if
    interrupted."""
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack a letter of some state's name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from regenjax.cli import cache, commands

        with warnings.catch_warnings(), cache.keeping_programs(arguments.cache):
            warnings.showwarning = _show_warning
            return commands.run(arguments)
    except BrokenPipeError:
        return 141  # as if ended by SIGPIPE
    except (ValueError, OSError, ImportError) as error:
        print(f"regenjax: error: {error}", file=sys.stderr)
        if isinstance(error, ConnectionError):  # at exit, JAX would wait for the lost process
            sys.stderr.flush()
            os._exit(2)
        return 2
    except KeyboardInterrupt:
        message = "regenjax: interrupted."
        if getattr(arguments, "checkpoint", None):
            message += " Run it again to resume."
        print(message, file=sys.stderr)
        return 130
