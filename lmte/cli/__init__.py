"""The command line."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from lmte.cli import commands
from lmte.cli.arguments import build_parser
from lmte.errors import LmteError, LmteWarning

MISTAKE, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0, with 1 if a fit did not converge, and with 2 for a mistake in the input."""
    options = build_parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        # A label that the console cannot show must not cost the results.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", LmteWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            commands.protect_inputs(options)
            status = getattr(commands, options.command)(options)
            sys.stdout.flush()
            return int(status)
    except LmteError as error:
        print(f"lmte {options.command}: {error}", file=sys.stderr)
        return MISTAKE
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader of a pipe, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
