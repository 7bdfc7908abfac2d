"""Rerun the paper's whole simulation study, and set our figures beside those that it prints."""

from __future__ import annotations

import argparse
import math
import time

import pandas as pd
from cases import PAPER, WALD
from processes import markdown

import lmte
from lmte import Model

DESIGN = [2] * 6
PUBLISHED_REPLICATES = 100
# Mean, coverage and mean interval width for batch marks under alpha(t) beta(t): Skopalova, Belmont and Zhang.
PUBLISHED = {
    "alpha[1]": (0.21, 0.95, 0.26),
    "alpha[2]": (0.21, 0.92, 0.25),
    "alpha[3]": (0.19, 0.99, 0.26),
    "alpha[4]": (0.18, 1.00, 0.36),
    "beta[2]": (0.64, 0.99, 0.74),
    "beta[3]": (0.66, 0.99, 0.67),
    "beta[4]": (0.68, 0.99, 0.70),
    "phi[5]*(1-alpha[5])": (0.73, 0.97, 0.18),
    "phi[5]*beta[5]": (0.67, 1.00, 0.86),
    "N": (5002.58, 0.97, None),
    "N, emigration ignored": (5060.24, 0.73, None),
}
RUNS = {
    "α_t β_t": (Model(), {}),
    "α_t β_t, α = 0.4": (Model(), {"alpha": 0.4}),
    "α_c β_t": (Model(alpha="constant"), {}),
    "α_t β_c": (Model(beta="constant"), {}),
    "α_c β_c": (Model(alpha="constant", beta="constant"), {}),
    "random": (Model("random"), {}),
}


def run(replicates: int) -> pd.DataFrame:
    tables = {
        name: lmte.study(DESIGN, model, PAPER | changes, ["batch", "histories"], replicates, **WALD).table
        for name, (model, changes) in RUNS.items()
    }
    tables["emigration ignored"] = lmte.study(
        DESIGN, Model(), PAPER, ["batch"], replicates, Model("none"), **WALD
    ).table
    return pd.concat(tables, names=["model"])


def beside_the_paper(table: pd.DataFrame, replicates: int) -> str:
    """The error of a difference counts the Monte Carlo error of both studies, and the paper's rounding."""
    rows, both = [], math.sqrt(1 + replicates / PUBLISHED_REPLICATES)
    for name, (mean, coverage, width) in PUBLISHED.items():
        found = table.loc[
            ("emigration ignored", "batch", "N") if "ignored" in name else ("α_t β_t", "batch", name)
        ]
        pooled = (found["coverage"] * replicates + coverage * PUBLISHED_REPLICATES) / (
            replicates + PUBLISHED_REPLICATES
        )
        figures = {
            "mean": (mean, found["bias_mcse"]),
            "coverage": (coverage, math.sqrt(pooled * (1 - pooled) / replicates)),
            "width": (width, found["width_mcse"]),
        }
        cells, apart = [], []
        for column, (published, error) in figures.items():
            form = ".1f" if found[column] > 10 else ".2f"
            cells += [format(found[column], form), "" if published is None else format(published, form)]
            if published is not None and abs(found[column] - published) > 2 * both * error + 0.005:
                apart.append(column)
        rows.append(
            [
                f"`{name}`".replace(", emigration ignored`", "`, emigration ignored"),
                f"{found['truth']:g}",
                *cells,
                ", ".join(apart),
            ]
        )
    return markdown(
        ["", "truth", "mean", "paper", "coverage", "paper", "width", "paper", "over 2 errors apart"], rows
    )


def overview(table: pd.DataFrame) -> str:
    # Imported here, so that `run` can be timed on commits in which this module lies elsewhere.
    from lmte.model.specification.names import family_of

    rows = []
    for (model, kind), of_run in table.groupby(["model", "kind"], sort=False):
        of_run = of_run.droplevel(["model", "kind"])
        families = of_run.groupby([family_of(name) for name in of_run.index]).mean()
        cells = [
            f"{row['mean']:{form}} / {row['coverage']:.2f} / {row['width']:{form}}"
            if row.notna().any()
            else ""
            for form, (_, row) in zip(
                [".0f", ".3f", ".3f", ".3f"], families.reindex(["N", "phi", "alpha", "beta"]).iterrows()
            )
        ]
        rows.append([model, kind, *cells, str(int(of_run["failed"].max()))])
    return markdown(["model", "data", "N", "φ", "α", "β", "failed"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=PUBLISHED_REPLICATES)
    parser.add_argument("--csv", help="write every parameter's figures here")
    options, start = parser.parse_args(), time.perf_counter()
    table = run(options.replicates)
    print(beside_the_paper(table, options.replicates))
    print("\nMean / coverage / width, averaged over each family's parameters:\n")
    print(overview(table))
    print(f"\n{options.replicates} replicates of each, in {time.perf_counter() - start:.0f} s")
    if options.csv:
        lmte.write_csv(table, options.csv)
