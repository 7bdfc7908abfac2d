"""Run the command line as a program of its own: `lmte`, or `python -m lmte`."""

import atexit
import gc

from lmte.cli import main


def run() -> int:
    """Run the command in a process that ends with it. Other programs call `main`, which leaves no trace."""
    # The search for cycles would take a fifth of a second at exit, and free nothing that matters.
    atexit.register(gc.freeze)
    return main()


if __name__ == "__main__":
    raise SystemExit(run())
