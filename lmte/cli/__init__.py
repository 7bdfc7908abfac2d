"""Run lmte from the command line."""

from __future__ import annotations

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence

from lmte.cli import commands
from lmte.cli.arguments import build_parser, join_option_values
from lmte.cli.console import show_error
from lmte.cli.paths import check_paths
from lmte.errors import LmteError, LmteWarning

MISTAKE, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status.

    That is 0 on success, 1 if a fit did not converge, and 2 for a mistake in the input.
    """
    # The search for cycles would take a fifth of a second at exit, and free nothing that matters.
    atexit.register(gc.freeze)
    options = build_parser().parse_args(join_option_values(sys.argv[1:] if arguments is None else arguments))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", LmteWarning)
            warnings.showwarning = lambda message, *_, **__: show_error(f"warning: {message}")
            check_paths(options)
            return int(getattr(commands, options.command)(options))
    except LmteError as error:
        show_error(f"lmte {options.command}: {error}")
        return MISTAKE
    except KeyboardInterrupt:
        show_error("Interrupted.")
        return INTERRUPTED
