"""Run lmte from the command line."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from lmte.cli import commands
from lmte.cli.arguments import build_parser, join_option_values
from lmte.cli.console import report_lost_output, show_error
from lmte.cli.paths import check_paths
from lmte.errors import LmteError, LmteWarning

MISTAKE, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status.

    That is 0 on success, 1 if a fit did not converge, and 2 for a mistake in the input or for output that
    could not be written.
    """
    try:
        status = _run(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt:
        show_error("Interrupted.")
        status = INTERRUPTED
    except SystemExit:
        # This is how argparse ends, after --help for instance.
        if report_lost_output():
            return MISTAKE
        raise
    return MISTAKE if report_lost_output() else status


def _run(arguments: Sequence[str]) -> int:
    """Parse and carry out a command, with a line on standard error for each warning or mistake."""
    options = build_parser().parse_args(join_option_values(arguments))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", LmteWarning)
            warnings.showwarning = lambda message, *_, **__: show_error(f"warning: {message}")
            check_paths(options)
            return int(getattr(commands, options.command)(options))
    except LmteError as error:
        show_error(f"lmte {options.command}: {error}")
        return MISTAKE
