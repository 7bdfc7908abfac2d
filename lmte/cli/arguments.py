"""Declare the commands and their options, and turn those into designs, models and true values."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Sequence
from typing import Any

from lmte.cli import further_results
from lmte.cli.data_options import add_data_options, add_protocol_options, confusable_from
from lmte.cli.values import add_repeatable, assignments, value_of
from lmte.data import Design
from lmte.errors import DataError
from lmte.fitting.record.fit_record import CI_CHOICES
from lmte.model.specification.model import FAMILIES, Model, require_choice, type_of
from lmte.model.specification.names import group_of_size
from lmte.model.specification.parameter_types import EMIGRATION
from lmte.observation.plan import KINDS as SIMULATED_KINDS
from lmte.version import __version__

SWITCHES = {
    "closed": "no entry and no death",
    "open_periods": "animals arrive and leave within a period",
    "misidentification": "captures may be misread",
}
STRUCTURE = {
    "mixtures": "hidden classes, which formulas name as mixture; or normal, for a normal effect on logit p",
    "nodes": "of the quadrature for --mixtures normal (default: as many as the fit needs)",
    "max_age": "at which the age of a formula stops rising",
}
_TRUTH = "--truth N=2000 phi=0.9 p=0.4 alpha=0.2 beta=0.7"
_COMMANDS = {
    "check": (
        "Show how a file was understood, or all that is wrong with it.",
        ["counts.xlsx", "captures.csv --gap 10 --groups sex"],
    ),
    "assumptions": (
        "Test whether the animals of individual histories are alike, and each period closed.",
        ["dipper.csv --groups sex", "voles.inp --occasions 5,5,5 --json"],
    ),
    "fit": (
        "Fit one model.",
        [
            "--example mantella --alpha constant",
            "voles.inp --occasions 5,5,5 --p period --json",
            "dipper.csv --emigration none --phi '~ sex' --p constant --report dipper.html",
        ],
    ),
    "compare": (
        "Rank several models: by default the paper's six.",
        [
            "--example mantella",
            "counts.csv --p period --average --report report.html",
            "counts.csv --model none --model 'markov; alpha=constant; p=~ rain'",
            "counts.csv --vary 'phi=time; constant' --vary 'p=period; constant' --criterion aicc",
        ],
    ),
    "simulate": ("Write a simulated data set as CSV.", [f"--occasions 2,2,2,2 {_TRUTH} --out counts.csv"]),
    "study": (
        "Simulate and fit many times, and tabulate bias, coverage and precision.",
        [f"--occasions 2,2,2,2,2,2 {_TRUTH} --kind batch histories --checkpoint study.jsonl"],
    ),
}
_EXIT = "Exit status: 0 on success, 1 if a fit did not converge, 2 for a mistake in the input."


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = argparse.ArgumentParser(
        "lmte",
        description="Abundance, survival and temporary emigration from capture-recapture data.",
        epilog=f"example:\n  lmte compare --example mantella\n\n{_EXIT}",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"lmte {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, examples) in _COMMANDS.items():
        epilog = "examples:\n" + "".join(f"  lmte {name} {example}\n" for example in examples) + f"\n{_EXIT}"
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog, **style)
        if name in ("simulate", "study"):
            _simulation_options(command, name)
        else:
            add_data_options(command)
        _design_options(command)
        if name != "assumptions":
            add_protocol_options(command, name)
        if name not in ("check", "assumptions"):
            _model_options(command, name)
        if name in ("fit", "compare", "study"):
            _fitting_options(command, name)
        if name in ("fit", "compare"):
            further_results.add_options(command, name)
        _output_options(command, name)
    return parser


def join_option_values(words: Sequence[str]) -> list[str]:
    """Rewrite `--occasions 3 3` and `--conditional seen` so that each value is one argument.

    With nargs, argparse would take a file name that follows for a value too.
    """
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == ["--occasions"] and re.fullmatch(r"[\d,]+", word):
            joined[-1] += f" {word}"
        elif joined[-1:] == ["--conditional"] and word == "seen" and not os.path.isfile(word):
            joined[-1] += "=seen"
        else:
            joined.append(word)
    return joined


def _simulation_options(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("simulation")
    group.add_argument(
        "--truth",
        nargs="+",
        action="extend",
        required=True,
        metavar="NAME=VALUE",
        help="such as N=500 p=0.4 phi=0.9,0.8; N[male]=200 makes a group",
    )
    group.add_argument(
        "--kind",
        choices=list(SIMULATED_KINDS),
        nargs="+" if command == "study" else None,
        default="batch",
        help="of data (default: batch)",
    )
    group.add_argument("--seed", type=int, default=1)
    group.add_argument("--states", metavar="A,B", help="the names of sites or other states")
    if command == "study":
        group.add_argument("--replicates", type=int, default=100, metavar="N")
        group.add_argument("--workers", type=int, metavar="N", help="processes (default: one for each core)")
        group.add_argument(
            "--checkpoint", metavar="FILE", help="keep finished replicates here, and resume from it"
        )


def _design_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("design")
    group.add_argument("--occasions", metavar="3,3,4", help="the occasions of each period")
    group.add_argument(
        "--intervals",
        nargs="+",
        metavar="TIME",
        help="between periods; or, with no --occasions, MARK's between all occasions: 0 0 1 0 0",
    )
    add_repeatable(group, "--covariate", "NAME=1,5,2", "a value for each period or occasion")


def _model_options(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group(
        "model",
        "A SPEC is time, period, constant, a number that fixes it, or a formula such as '~ rain + sex'.",
    )
    group.add_argument("--emigration", choices=list(EMIGRATION), help="default: markov")

    for family in FAMILIES:
        group.add_argument(
            f"--{family.replace('_', '-')}",
            type=value_of,
            metavar="SPEC",
            help=type_of(Model(), family).meaning,
        )
    for name, meaning in STRUCTURE.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=value_of, metavar="N", help=meaning)
    for switch, meaning in SWITCHES.items():
        group.add_argument(f"--{switch.replace('_', '-')}", action="store_const", const=True, help=meaning)
    add_repeatable(
        group,
        "--confusable",
        "MARK=MARK",
        "batch marks that can be taken for each other; pink:red for one way",
    )
    add_repeatable(group, "--fix", "NAME=VALUE", "fix one value, such as 'p[2,3]=0'")
    if command in ("compare", "study"):
        add_repeatable(
            group,
            "--model",
            "CHANGES",
            "a model to fit, as changes to the options above: 'markov; alpha=constant'",
        )


def _fitting_options(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--penalty",
        type=value_of,
        metavar="SIGMA",
        help="auto (the default); a number, such as the paper's 2.5; or none for plain maximum likelihood",
    )
    group.add_argument(
        "--ci",
        choices=CI_CHOICES,
        help="the intervals: auto (the default) profiles those that need it; wald gives the paper's",
    )
    group.add_argument("--method", choices=["auto", "saddlepoint", "exact"], default="auto")
    group.add_argument("--engine", choices=["auto", "recursive", "sparse"], default="auto")
    group.add_argument("--starts", type=int, metavar="N", help="starting points (default: 5)")
    group.add_argument(
        "--conditional", action="store_true", help="use the marked animals alone, and estimate no N"
    )
    # One word, since with nargs argparse would take a file name after --conditional for its value.
    group.add_argument(
        "--conditional=seen",
        dest="conditional",
        action="store_const",
        const="seen",
        help="Huggins' likelihood of histories: abundance, with covariates of individuals",
    )
    if command != "study":
        group.add_argument(
            "--c-hat", type=float, metavar="C", help="overdispersion: widen the intervals, and rank by QAIC"
        )


def _output_options(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON, for scripts and R")
    if command == "simulate":
        group.add_argument("--out", metavar="FILE", help="write the data here, not to the screen")
    elif command == "check":
        group.add_argument(
            "--figure", metavar="FILE", help="draw the days of sampling and their periods, as PNG or SVG"
        )
    else:
        group.add_argument("--csv", metavar="FILE", help="write the main table")
    if command in ("fit", "compare"):
        group.add_argument("--report", metavar="FILE", help="write a self-contained HTML page")
        group.add_argument("--save", metavar="FILE", help="save the (best) fit, for lmte.load")
    if command == "compare":
        group.add_argument("--average", action="store_true", help="add model-averaged estimates")


def _numbers(text: str, option: str) -> list[float]:
    """Parse an option's numbers, which commas or spaces separate."""
    try:
        return [float(part) for part in re.split(r"[,\s]+", text.strip())]
    except ValueError:
        raise DataError(f"{option} is {text!r}. Give numbers separated by commas.") from None


def design_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """Return the design, intervals and covariates, as `lmte.read` takes them."""
    covariates = assignments(options.covariate, "--covariate")
    return {
        "design": None if options.occasions is None else _numbers(options.occasions, "--occasions"),
        "intervals": options.intervals and _numbers(" ".join(options.intervals), "--intervals"),
        "covariates": {name: list(map(value_of, text.split(","))) for name, text in covariates},
    }


def design_from(options: argparse.Namespace) -> Design:
    """Return the design of a simulation."""
    occasions, intervals, covariates = design_arguments(options).values()
    if occasions is None and intervals is None:
        raise DataError("A simulation needs a design. Give --occasions, such as --occasions 3,3,4.")
    design = Design.from_intervals(intervals) if occasions is None else Design(occasions, intervals)
    states = options.states.split(",") if options.states else ()
    return Design(design.occasions, design.intervals, covariates=covariates, states=states)


def model_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `Model` that the options give."""
    given = {name: getattr(options, name) for name in ("emigration", *FAMILIES, *STRUCTURE, *SWITCHES)}
    given["confusable"] = options.confusable and confusable_from(options.confusable)
    given["fixed"] = {name: value_of(value) for name, value in assignments(options.fix, "--fix")} or None
    return {name: value for name, value in given.items() if value is not None}


def listed_model(text: str, shared: dict[str, Any]) -> Model:
    """Return the model that one --model describes, as changes to the `shared` arguments."""
    changes: dict[str, Any] = {}
    for part in filter(None, map(str.strip, text.split(";"))):
        name, assigned, value = (piece.strip() for piece in part.partition("="))
        if name in EMIGRATION and not assigned:
            changes["emigration"] = name
        elif name == "confusable":
            changes[name] = confusable_from(value.split(","))
        elif "[" in name or name == "N":
            changes["fixed"] = changes.get("fixed", shared.get("fixed", {})) | {name: value_of(value)}
        else:
            choices = ("emigration", "name", *FAMILIES, *STRUCTURE) if assigned else (*EMIGRATION, *SWITCHES)
            require_choice(f"In --model {text!r}, a part", name := name.replace("-", "_"), choices)
            changes[name] = value if name == "name" else value_of(value) if assigned else True
    return Model(**shared | changes)


def truth_from(options: argparse.Namespace) -> dict[str, Any]:
    """Parse --truth into the true values of a simulation."""
    truth: dict[str, Any] = {}
    for name, text in assignments(options.truth, "--truth"):
        if group := group_of_size(name):
            sizes = truth["N"] if isinstance(truth.get("N"), dict) else {}
            truth["N"] = sizes | {group: _numbers(text, name)}
        else:
            truth[name] = text if text.strip().startswith("normal") else _numbers(text, name)
    return truth


def fit_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `lmte.fit` that the options give, besides the data and the model."""
    given = {name: getattr(options, name) for name in ("method", "engine", "conditional")}
    given["starts"] = "auto" if options.starts is None else options.starts
    # Left out, each of these is "auto", or what a checkpoint recorded.
    if options.ci is not None:
        given["ci"] = options.ci
    if options.penalty is not None:
        given["penalty"] = None if str(options.penalty).lower() in ("none", "off") else options.penalty
    return given
