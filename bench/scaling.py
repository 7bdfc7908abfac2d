"""Plot the time of a fit against the number of occasions, for both engines and the TMB baseline."""

from __future__ import annotations

import argparse

from cases import PAPER, counts
from matplotlib.figure import Figure
from processes import disagreement, run_baseline, run_case

PERIODS = {
    "our TMB baseline": [4, 5, 6, 7],
    "sparse engine": [4, 5, 6, 7, 8, 9, 10],
    "recursive engine": [4, 5, 6, 7, 8, 9, 10, 14, 20, 30, 45, 70, 100],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", help="the file to write, such as docs/scaling.png")
    picture = parser.parse_args().picture
    recursive = {k: run_case("one_start", k, 2, 5000, "recursive", 3) for k in PERIODS["recursive engine"]}
    results = {
        "our TMB baseline": {
            k: run_baseline([2] * k, counts([2] * k).to_vector().tolist(), PAPER)
            for k in PERIODS["our TMB baseline"]
        },
        "sparse engine": {k: run_case("one_start", k, 2, 5000, "sparse") for k in PERIODS["sparse engine"]},
        "recursive engine": recursive,
    }
    figure, problems = Figure(figsize=(6, 3.8), layout="constrained"), []
    ax = figure.subplots()
    for (name, by_periods), colour, marker in zip(results.items(), ("#D55E00", "#009E73", "#0072B2"), "s^o"):
        seconds = {2 * k: result["seconds"] for k, result in by_periods.items() if "seconds" in result}
        problems += [
            line
            for k, result in by_periods.items()
            for line in disagreement(f"{name}, {k} periods", result, recursive[k], 0.01)
        ]
        print(
            name,
            {width: round(time, 3) for width, time in seconds.items()}
            or "skipped: R with TMB is not installed",
        )
        ax.loglog(
            list(seconds), list(seconds.values()), color=colour, marker=marker, markersize=4, label=name
        )
    ax.set_xticks([8, 12, 20, 40, 100, 200], ["8", "12", "20", "40", "100", "200"])
    ax.xaxis.minorticks_off()
    ax.set(xlabel="Occasions, T (periods of 2)", ylabel="Seconds for a fit with standard errors")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(picture, dpi=130)
    raise SystemExit("\n".join(problems) or 0)
