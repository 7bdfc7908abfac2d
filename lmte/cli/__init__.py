"""The command line."""

from __future__ import annotations

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence

from lmte.cli import commands
from lmte.cli.arguments import build_parser, with_occasions_joined
from lmte.cli.console import complain
from lmte.cli.paths import protect_inputs
from lmte.errors import LmteError, LmteWarning

MISTAKE, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0, with 1 if a fit did not converge, and with 2 for a mistake in the input."""
    # The search for cycles would take a fifth of a second at exit, and free nothing that matters.
    atexit.register(gc.freeze)
    options = build_parser().parse_args(
        with_occasions_joined(sys.argv[1:] if arguments is None else arguments)
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", LmteWarning)
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
            protect_inputs(options)
            return int(getattr(commands, options.command)(options))
    except LmteError as error:
        complain(f"lmte {options.command}: {error}")
        return MISTAKE
    except KeyboardInterrupt:
        complain("Interrupted.")
        return INTERRUPTED
