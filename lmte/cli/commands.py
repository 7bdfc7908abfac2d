"""Carry out the commands. Each function named for one returns its exit status."""

from __future__ import annotations

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import pandas as pd

import lmte
from lmte.cli import arguments, further_results
from lmte.cli.check import faults_text, reading_text, whole_command
from lmte.cli.console import json_rows, print_json, show
from lmte.cli.data_options import protocols_from, reading_arguments
from lmte.data import Data, calendar_of, kind_of
from lmte.errors import DataError, LmteWarning, ModelError
from lmte.fitting.record.fit_record import encode_settings
from lmte.inference.derived.state_abundance import has_abundance_by_state
from lmte.inference.selection.ranking import default_models
from lmte.observation.encoding import encode_design
from lmte.output import describe, text
from lmte.output.files.spreadsheet import csv_text
from lmte.output.pictures import write_figure
from lmte.output.report import Extras, write_report
from lmte.output.result_tables import assumptions_section
from lmte.readers import understand
from lmte.readers.diagnosis import Diagnosis, diagnose
from lmte.readers.table import Notes


def check(options: Namespace) -> int:
    """Show how a file was read, with the command that reads it; or report all that is wrong with it."""
    if options.example:
        diagnosis = Diagnosis([], {}, _data(options, warn=False))
    else:
        diagnosis = diagnose(options.file, reading_arguments(options) | arguments.design_arguments(options))
    if diagnosis.faults:
        if diagnosis.reading and not options.json:
            show(
                "The file was refused. With the changes below, it reads as "
                f"follows.\n\n{reading_text(*diagnosis.reading)}\n"
            )
        raise DataError(faults_text(options.file, diagnosis))
    assert diagnosis.reading is not None
    data, notes = diagnosis.reading
    command = whole_command(options.file or ["--example", options.example], diagnosis.arguments)
    if options.json:
        print_json(_data_json(data, notes) | {"command": command, "rows": json_rows(data.to_frame())})
    else:
        show(
            f"{reading_text(data, notes)}\n\nIt reads with these options, which fit and compare take too:\n "
            f" {command}"
        )
    if options.figure:
        write_figure(partial(lmte.plots.days, data), options.figure, height=1.8)
    return 0


def assumptions(options: Namespace) -> int:
    """Test the assumptions of a model of individual histories."""
    data, notes = _data(options)
    table = lmte.assumptions(data)
    if options.json:
        print_json({"data": _data_json(data, notes), "assumptions": json_rows(table)})
    else:
        facts = text.facts_text(describe.data_facts(data))
        show(f"{facts}\n\n{text.section_text(assumptions_section(table))}")
    if options.csv:
        lmte.write_csv(table, options.csv)
    return 0


def fit(options: Namespace) -> int:
    """Fit one model, show it, and write the files that were asked for."""
    further_results.check_options(options)
    data, notes = _data(options)
    model = lmte.Model(**given) if (given := arguments.model_arguments(options)) else None
    result = lmte.fit(data, model, **arguments.fit_arguments(options))
    result = result if options.c_hat is None else result.adjusted(options.c_hat)
    extras = further_results.extras_of(options, result, result)
    if options.json:
        document = {"data": _data_json(result.data, notes)} | _fit_json(result)
        print_json(document | further_results.as_json(result, extras))
    else:
        show("\n\n".join([result.summary(), *further_results.as_text(options, result, extras)]))
    _write(options, result, result, result.estimates.join(result.estimability), notes, extras)
    return int(not result.converged or further_results.has_failed(extras))


def compare(options: Namespace) -> int:
    """Fit and rank several models, show them, and write the files that were asked for."""
    further_results.check_options(options)
    data, notes = _data(options)
    ranking = {name: getattr(options, name) for name in ("c_hat", "criterion", "sample_size", "workers")}
    result = lmte.compare(data, _models(options, data), **ranking, **arguments.fit_arguments(options))
    average = result.average() if options.average else None
    best = next(iter(result.fits.values()))
    predictor = result.average() if options.predict and best.converged else None
    extras = further_results.extras_of(options, best, predictor)
    if options.json:
        document = {
            "data": _data_json(best.data, notes),
            "criterion": result.criterion,
            "sample_size": result.sample_size,
            "ranking": json_rows(result.table),
            "effects": json_rows(result.effects),
            "failures": json_rows(result.failures.to_frame()),
            "fits": {name: _fit_json(one) for name, one in result.fits.items()},
        }
        if average:
            tables = {"estimates": average.estimates, "abundance": average.abundance}
            rows = {name: json_rows(table) for name, table in tables.items()}
            document["average"] = rows | {"warnings": list(average.warnings)}
        print_json(document | further_results.as_json(best, extras))
    else:
        parts = [result.summary(), *([repr(average)] if average else [])]
        show("\n\n".join(parts + further_results.as_text(options, best, extras)))
    _write(options, result, best, result.table, notes, extras)
    has_failed = not result.table["converged"].all() or len(result.failures) > 0
    return int(has_failed or further_results.has_failed(extras))


def _models(options: Namespace, data: Data) -> list[lmte.Model]:
    """Return the models of --model and --vary, or else the paper's six."""
    shared = arguments.model_arguments(options)
    if options.model or options.vary:
        listed = [arguments.listed_model(changes, shared) for changes in options.model or ()]
        return listed + (further_results.varied_models(options, shared) if options.vary else [])
    if name := next((name for name in ("emigration", "alpha", "beta") if name in shared), None):
        raise ModelError(
            f"The paper's six models differ in --{name}. Leave it out, or list the models with --model."
        )
    return default_models(data, **shared)


def simulate(options: Namespace) -> int:
    """Simulate one data set, and write it as CSV or JSON."""
    protocol = protocols_from(options)
    assert isinstance(protocol, lmte.Protocol)
    data = lmte.simulate(*_scenario(options), options.kind, options.seed, protocol=protocol)
    table = data.to_frame()
    if "ch" in table and not data.design.states:
        table = table.astype({name: float for name in arguments.truth_from(options) if name in table})
        # A column for each occasion carries the design, and has no leading zeros for a spreadsheet to drop.
        pairs = enumerate(calendar_of(data.design).pairs)
        occasions = {f"p{k}_{j}": [int(history[t]) for history in table["ch"]] for t, (k, j) in pairs}
        table = pd.concat([pd.DataFrame(occasions), table.drop(columns="ch")], axis=1)
    if set(data.design.intervals) - {1} or data.design.covariates:
        message = "The table holds no intervals or covariates. Give them again when you read it."
        warnings.warn(message, LmteWarning, stacklevel=2)
    if options.out:
        lmte.write_csv(table, options.out)
    if options.json:
        print_json(_data_json(data, Notes()) | {"rows": json_rows(table)})
    elif not options.out:
        show(csv_text(table), end="")
    return 0


def study(options: Namespace) -> int:
    """Run a simulation study, and show its bias, coverage and precision."""
    shared = arguments.model_arguments(options)
    models = [arguments.listed_model(changes, shared) for changes in options.model] if options.model else None
    running = {name: getattr(options, name) for name in ("workers", "checkpoint")}
    design, model, truth = _scenario(options)
    running |= arguments.fit_arguments(options)
    kinds, replicates, protocol = options.kind, options.replicates, protocols_from(options)
    result = lmte.study(
        design, model, truth, kinds, replicates, models, options.seed, protocol=protocol, **running
    )
    if options.json:
        print_json({"table": json_rows(result.table), "failures": json_rows(result.failures)})
    else:
        show(str(result))
    if options.csv:
        lmte.write_csv(result.table, options.csv)
    return int(len(result.failures) > 0)


def _scenario(options: Namespace) -> tuple[lmte.Design, lmte.Model, dict[str, Any]]:
    """Return the design, the model and the true values to simulate from."""
    model = lmte.Model(**arguments.model_arguments(options))
    return arguments.design_from(options), model, arguments.truth_from(options)


def _data(options: Namespace, warn: bool = True) -> tuple[Data, Notes]:
    """Read the file or the example, and return the data with the notes on how they were read."""
    source = lmte.datasets.mantella().to_frame() if options.example else options.file
    design = arguments.design_arguments(options)
    data, notes = understand(source, **reading_arguments(options) | design)
    if options.example:
        notes.lines[:] = [
            "Golden mantella, collected by Madagasikara Voakajy; the period totals printed by Skopalova, "
            "Belmont and Zhang."
        ]
    if warn:
        for assumption in notes.assumptions:
            warnings.warn(assumption, LmteWarning, stacklevel=2)
    return data, notes


def _write(
    options: Namespace,
    result: lmte.Fit | lmte.Comparison,
    best: lmte.Fit,
    table: pd.DataFrame,
    notes: Notes,
    extras: Extras,
) -> None:
    """Write the files of --csv, --save and --report."""
    if options.csv:
        lmte.write_csv(table, options.csv)
    if options.save:
        best.save(options.save)
    if options.report:
        write_report(result, options.report, notes.lines, extras)


def _data_json(data: Data, notes: Notes) -> dict[str, Any]:
    return {
        "kind": kind_of(data),
        "n_marked": data.n_marked,
        "design": encode_design(data.design),
        "protocol": describe.data_facts(data).get("Protocol"),
        "columns": notes.roles,
        "notes": notes.lines,
        "assumptions": notes.assumptions,
    }


def _fit_json(result: lmte.Fit) -> dict[str, Any]:
    criteria = "aic", "penalized_aic", "qaic", "aicc", "qaicc", "sample_size", "c_hat"
    scalars = "converged", "loglik", "objective", *criteria, "n_params", "n_estimable", "warnings"
    tables = {
        "estimates": result.estimates.join(result.estimability),
        "coefficients": result.coefficients,
        "abundance": result.abundance,
    }
    if has_abundance_by_state(result):
        tables["abundance_by_state"] = result.abundance_by_state
        if isinstance(result.data, lmte.StratifiedCounts):
            timing = result.timing().map(lambda time: time if isinstance(time, float) else str(time))
            tables |= {"timing": timing, "pooling_tests": result.data.pooling_tests()}
    document: dict[str, Any] = {"model": str(result.model), "settings": encode_settings(result.settings)}
    document |= {name: getattr(result, name) for name in scalars}
    document["test_of_fit"] = result.test_of_fit and vars(result.test_of_fit)
    return document | {name: json_rows(table) for name, table in tables.items()}
