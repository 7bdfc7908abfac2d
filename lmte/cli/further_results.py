"""Give `fit` and `compare` their optional model sets, predictions, dynamics, histories and posteriors."""

from __future__ import annotations

import argparse
from typing import Any

import pandas as pd

import lmte
from lmte.cli.console import json_rows
from lmte.cli.values import add_repeatable, assignments, value_of
from lmte.data import kind_of
from lmte.errors import ModelError
from lmte.inference.derived.prediction import RANGE
from lmte.inference.selection.ranking import CRITERIA
from lmte.output import result_tables, text
from lmte.output.report import Extras

_SAMPLING = ("draws", "chains", "seed", "tune", "target_accept")
_BOOLEANS = {"true": True, "yes": True, "false": False, "no": False}


def add_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Add the options for model sets, further results and the posterior."""
    if command == "compare":
        group = parser.add_argument_group("model sets")
        group.add_argument(
            "--vary",
            action="append",
            metavar="NAME=A;B",
            help="values of an option, such as 'phi=time; constant; ~ rain'; repeat it for every combination",
        )
        group.add_argument(
            "--criterion", type=str.lower, choices=CRITERIA, default="aic", help="default: aic"
        )
        group.add_argument("--sample-size", type=float, metavar="N", help="of AICc (default: animals marked)")
    about = "Of the best model, but predictions are averaged." if command == "compare" else None
    group = parser.add_argument_group("further results", about)
    add_repeatable(
        group, "--predict", "FAMILY;NAME=1,2", "such as 'phi; rain=0,10,20', or 'phi; rain' over its range"
    )
    group.add_argument("--dynamics", action="store_true", help="growth, recruitment and the number present")
    group.add_argument(
        "--histories", action="store_true", help="each history's probability and expected count"
    )
    group.add_argument(
        "--workers", type=int, metavar="N", help="processes (default: each core, for long work)"
    )
    group = parser.add_argument_group("posterior", "It needs the bayes extra.")
    group.add_argument("--sample", action="store_true", help="draw from the posterior")
    add_repeatable(group, "--prior", "NAME=PRIOR", "such as 'phi=estimate(0.8, 0.05)' or 'p=beta(2, 5)'")
    group.add_argument("--draws", type=int, metavar="N", help="from each chain (default: 1000)")
    group.add_argument("--chains", type=int, metavar="N", help="default: 4")
    group.add_argument("--seed", type=int, help="default: 1")
    group.add_argument(
        "--tune", type=int, metavar="N", help="draws spent on tuning each chain (default: 300)"
    )
    group.add_argument("--target-accept", type=float, metavar="P", help="raise it against divergences")
    group.add_argument("--draws-csv", metavar="FILE", help="write the draws")


def check_options(options: argparse.Namespace) -> None:
    """Refuse an option of the posterior without --sample, before any work is done."""
    for name in (*_SAMPLING, "prior", "draws_csv"):
        if getattr(options, name) is not None and not options.sample:
            raise ModelError(
                f"--{name.replace('_', '-')} concerns the posterior. Add --sample, or leave it out."
            )


def varied_models(options: argparse.Namespace, shared: dict[str, Any]) -> list[lmte.Model]:
    """Return a model for every combination of the values of --vary."""
    varied: dict[str, list[Any]] = {}
    for name, values in assignments(options.vary, "--vary"):
        parts = filter(None, map(str.strip, values.split(";")))
        choices = varied.setdefault(name.replace("-", "_"), [])
        choices += [_BOOLEANS.get(part.lower(), value_of(part)) for part in parts]
    return lmte.models(**shared | varied)


def extras_of(options: argparse.Namespace, best: lmte.Fit, predictor: Any) -> Extras:
    """Compute the further results that were asked for, or none if the fit did not converge.

    `predictor` is the fit, or the average of several.
    """
    posterior = None
    if not best.converged:
        return Extras()
    if options.sample:
        given = {name: getattr(options, name) for name in _SAMPLING if getattr(options, name) is not None}
        priors = dict(assignments(options.prior, "--prior"))
        posterior = best.sample(**given, priors=priors, workers=options.workers)
        if options.draws_csv:
            lmte.write_csv(posterior.draws, options.draws_csv)
    predictor = posterior if posterior is not None and predictor is best else predictor
    predictions = [_prediction(predictor, request) for request in options.predict or ()]
    return Extras(predictions, best.predict_histories() if options.histories else None, posterior)


def has_failed(extras: Extras) -> bool:
    """Return whether a posterior was sampled and its chains did not converge."""
    return extras.posterior is not None and not extras.posterior.converged


def _prediction(predictor: Any, request: str) -> pd.DataFrame:
    """Return the table that one --predict asks for."""
    family, *parts = (part.strip() for part in request.split(";"))
    values: dict[str, Any] = {}
    for name, assigned, listed in (part.partition("=") for part in parts if part):
        whole_range = not assigned or listed.strip() == RANGE
        values[name.strip()] = RANGE if whole_range else [value_of(value) for value in listed.split(",")]
    return predictor.predict(family, **values)


def as_text(options: argparse.Namespace, best: lmte.Fit, extras: Extras) -> list[str]:
    """Return the further results as sections of text."""
    parts = []
    if extras.posterior is not None:
        parts.append(text.posterior_summary(extras.posterior, with_data=False))
    sections = list(map(result_tables.prediction_section, extras.predictions))
    if options.dynamics and best.converged:
        sections.append(result_tables.dynamics_section((extras.posterior or best).dynamics))
    if extras.histories is not None:
        sections.append(result_tables.histories_section(extras.histories))
    return parts + list(map(text.section_text, sections))


def as_json(best: lmte.Fit, extras: Extras) -> dict[str, Any]:
    """Return the further results as entries of the JSON document."""
    document: dict[str, Any] = {"dynamics": json_rows(best.dynamics)} if best.converged else {}
    if kind_of(best.data) == "histories":
        document["assumptions"] = json_rows(lmte.assumptions(best.data))
    if extras.predictions:
        document["predictions"] = [
            {"family": table.attrs["family"], "rows": json_rows(table)} for table in extras.predictions
        ]
    if extras.histories is not None:
        document["histories"] = json_rows(extras.histories)
    if (posterior := extras.posterior) is not None:
        tables = {name: getattr(posterior, name) for name in ("coefficients", "abundance", "dynamics")}
        tables["estimates"] = posterior.estimates.join(posterior.diagnostics)
        names = "converged", "divergences", "priors", "warnings"
        facts = {name: getattr(posterior, name) for name in names}
        document["posterior"] = facts | {name: json_rows(table) for name, table in tables.items()}
    return document
