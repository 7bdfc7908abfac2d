"""Run the command line as `python -m lmte`."""

from lmte.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
