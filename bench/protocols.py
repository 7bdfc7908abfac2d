"""Time the fits of marks that are lost or misread, and of a release of mosquitoes, with default starts.

Exits with 1 if a fit does not converge; never because of a time.
"""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any

from cases import MANTELLA, PAPER, timed_fit
from processes import markdown

import lmte

MARKS = {"lost": lmte.Model(retention=0.8), "misread": lmte.Model(misidentification=True)}
RELEASES = lmte.Protocol("none", introduced={day: 30_000 for day in range(1, 60, 10)}, removal=True)


def cases(quick: bool) -> list[tuple[str, str, Any, lmte.Model]]:
    found = []
    designs = [("mantella design", "2 s", MANTELLA, 5000), ("20 periods of 5", "30 s", [5] * 20, 20_000)]
    for name, target, occasions, size in designs[: 1 if quick else None]:
        for fault, model in MARKS.items():
            data = lmte.simulate(occasions, model, PAPER | {"N": size, "accuracy": 0.9})
            found.append((f"{name}, {fault} marks", target, data, model))
    daily = lmte.Model("none", phi="constant")
    trial = lmte.simulate([1] * 60, daily, {"N": 400_000, "phi": 0.85, "p": 0.005}, protocol=RELEASES)
    return [*found, ("60 days, six releases of 30,000, p and entry by day", "1 s", trial, daily)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the long study")
    warnings.simplefilter("ignore", lmte.LmteWarning)
    rows, converged, every = [], True, cases(parser.parse_args().quick)
    lmte.fit(*every[1][2:])  # loads or compiles the kernels
    for name, target, data, model in every:
        start = time.process_time()
        result = timed_fit(data, model, small=lmte.simulate([2] * 3, None, PAPER))
        rows.append([name, target, f"{result['seconds']:.2f} s", f"{time.process_time() - start:.2f} s"])
        converged &= result["converged"]
    print(markdown(["case", "target", "time", "CPU time"], rows))
    raise SystemExit(not converged)
