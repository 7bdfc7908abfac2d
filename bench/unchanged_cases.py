"""List the combinations of data and model that unchanged.py compares, and compute their results.

This file uses only the public API, since it runs under both versions of lmte.
"""

from __future__ import annotations

import pickle
import re
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cases import WALD

import lmte

Arguments = dict[str, Any]
RAIN = {"rain": [3, 14, 8, 20]}
TRUTH = {"N": 600, "p": 0.35, "phi": 0.85, "alpha": 0.25, "alpha_caught": 0.4, "beta": 0.6}
CONSTANT = {"p": "constant", "phi": "constant", "alpha": "constant", "beta": "constant"}
STAYING = {"emigration": "none", "p": "constant", "phi": "constant"}
CLOSED = {"emigration": "none", "closed": True, "p": "constant"}
KINDS = ("batch", "pooled", "histories")


class Case(NamedTuple):
    """A case holds the arguments of `Model`, `Design`, `Protocol`, `simulate` and `fit`."""

    model: Arguments = CONSTANT
    truth: Arguments = {}  # what differs from TRUTH
    design: Arguments = {"occasions": [2] * 4}
    options: Arguments = {}
    kind: str = "batch"
    protocol: Arguments | None = None
    simulated: Arguments | None = None  # the model that makes the data, if it is not the one fitted
    seed: int | None = None  # by default it comes from the case's name


def design(occasions: list[int], **arguments: Any) -> Arguments:
    """Return the arguments of a `Design`."""
    return {"occasions": occasions, **arguments}


SEXES = {"N": {"F": 400, "M": 300}, "phi": {"F": 0.9, "M": 0.7}}
CLASSES = {"N": 1500, "share": 0.4, "p": {"class1": 0.6, "class2": 0.2}}
RESPONSE = {"p": {"first_capture": 0.3, "recapture": 0.45}}
RAINY, ONE_PERIOD = design([2] * 4, covariates=RAIN), design([6])
SMALL, SHORT = {"N": 70}, design([2] * 3)

# Each of these is fitted to batch counts, period totals and histories.
MODELS = {
    "constant": Case(),
    "markov by time": Case({}),
    "random by time": Case({"emigration": "random"}),
    "no emigration by time": Case({"emigration": "none"}),
    "trap-dependent": Case(CONSTANT | {"emigration": "trap-dependent"}),
    "trap-dependent by time": Case({"emigration": "trap-dependent", "p": "period"}),
    "constant entry": Case(CONSTANT | {"gamma": "constant"}, {"gamma": 0.5}),
    "closed": Case(CLOSED, design=ONE_PERIOD),
    "closed with emigration": Case({"closed": True, "alpha": "constant", "beta": "constant"}),
    "single occasions": Case(STAYING, design=design([1] * 6)),
    "single occasions by time": Case({"emigration": "none"}, design=design([1] * 5)),
    "open periods": Case(STAYING | {"open_periods": True}, {"stay": 0.8}, design([3] * 3)),
    "groups": Case(CONSTANT | {"phi": "~ sex"}, SEXES),
    "groups by time": Case(STAYING | {"p": "~ period + sex", "gamma": "~ time * sex"}, SEXES),
    "rain": Case(CONSTANT | {"p": "~ scale(rain)", "phi": "~ rain"}, design=RAINY),
    "trend": Case(STAYING | {"phi": "~ Time", "p": "~ poly(rain, 2)", "gamma": "~ Time"}, design=RAINY),
    "fixed family": Case(CONSTANT | {"phi": 0.85, "beta": 0.6}),
    "fixed cells": Case({"emigration": "random", "fixed": {"p[2]": 0.35, "phi[1]": 0.85, "alpha[2]": 0.25}}),
    "fixed N": Case(CONSTANT | {"fixed": {"N": 600}}),
    "uneven intervals": Case(design=design([3, 1, 2, 2], intervals=[0.5, 2, 1.5])),
    "long intervals": Case(truth={"phi": 0.98}, design=design([2] * 4, intervals=[12, 6, 12])),
    "skipped occasion": Case(CONSTANT | {"p": "time"}, design=design([3, 3, 2, 2], skipped=[(2, 1)])),
    "skipped period": Case(design=design([2, 2, 0, 2, 2])),
    "losses": Case(truth={"loss": 0.1}),
    "unmarked releases": Case(truth={"marking": 0.7}),
    "phi_away fixed": Case(CONSTANT | {"phi_away": 0.7}),
    "phi_away": Case(CONSTANT | {"phi_away": "constant"}, {"phi_away": 0.7}),
    "classes": Case(STAYING | {"mixtures": 2, "p": "~ mixture"}, CLASSES, design([3] * 3)),
    "classes in survival": Case(
        STAYING | {"mixtures": 2, "phi": "~ mixture"}, {"share": 0.5, "phi": {"class1": 0.9, "class2": 0.4}}
    ),
    "p_sd": Case(STAYING | {"mixtures": "normal"}, {"p_sd": 0.7}, design([3] * 3)),
    "recapture": Case(CONSTANT | {"p": "~ recapture"}, RESPONSE),
    "recapture in period": Case(STAYING | {"p": "~ recapture_in_period"}),
    "transients": Case(
        STAYING | {"phi": "~ newly_marked"}, {"phi": {"newly_marked": 0.5, "not_newly_marked": 0.9}}
    ),
    "sparse data": Case({}, {"N": 60, "p": 0.15}),
    "rare capture": Case(STAYING, {"N": 2000, "p": 0.02}),
    "boundary": Case(truth={"N": 150, "phi": 1.0, "alpha": 0.0}),
    "misfit": Case(STAYING, {"N": 4000, "p": [0.2, 0.6, 0.2, 0.5]}, simulated={"p": "period"}),
    "classes with emigration": Case(CONSTANT | {"mixtures": 2, "p": "~ mixture"}, CLASSES),
    "three classes": Case(
        CLOSED | {"mixtures": 3, "p": "~ mixture"},
        {"N": 1500, "share": [0.3, 0.3, 0.4], "p": {"class1": 0.7, "class2": 0.4, "class3": 0.15}},
        ONE_PERIOD,
    ),
    "p_sd on given nodes": Case(CLOSED | {"mixtures": "normal", "nodes": 8}, {"p_sd": 1.2}, ONE_PERIOD),
    "additive response": Case(CLOSED | {"p": "~ time + recapture"}, RESPONSE, ONE_PERIOD),
    "many features": Case(
        CONSTANT | {"emigration": "trap-dependent", "phi": "~ sex + newly_marked", "p": "~ rain + recapture"},
        SEXES,
        design([2, 3, 2, 2], intervals=[1, 2, 0.5], skipped=[(2, 2)], covariates=RAIN),
    ),
    "tiny, no penalty": Case({"emigration": "none"}, {"N": 12, "p": 0.7}, SHORT, {"penalty": None}),
    "almost no recaptures": Case(STAYING, {"N": 200, "p": 0.03}, SHORT),
    "long study": Case(truth={"N": 3000}, design=design([3] * 10)),
}

# Each of these sets of options is tried on three models and the same three kinds of data.
OPTIONS = {
    "penalty 1.5": {"penalty": 1.5},
    "no penalty": {"penalty": None},
    "sparse engine": {"engine": "sparse"},
    "saddlepoint": {"method": "saddlepoint", "penalty": 2.5, "starts": 2},
    "exact": {"method": "exact", "starts": 1},
    "conditional": {"conditional": True},
    "conditional, sparse engine": {"conditional": True, "engine": "sparse", "method": "saddlepoint"},
}
OPTION_MODELS = {
    "small": Case(STAYING, SMALL, SHORT),
    "random": Case({"emigration": "random", "alpha": "constant", "p": "period"}, {"N": 120}, SHORT),
    "handling": Case(STAYING, SMALL | {"loss": 0.1, "marking": 0.8}, SHORT),
}

RELEASE = {1: {"pink": 300}, 2: {"blue": 200}}
MISREAD, ACCURACY = {"misidentification": True}, {"accuracy": 0.9}
# Each of these is fitted to batch counts and period totals, and to batch counts by the sparse engine.
PROTOCOLS = {
    "one mark": Case(STAYING, protocol={"marks": "one"}),
    "reused colours": Case(protocol={"marks": 2}),
    "a colour each occasion": Case(protocol={"marks": "occasion"}),
    "colours in turn": Case(STAYING, protocol={"marks": 3, "every": "occasion"}),
    "several at once": Case(STAYING, protocol={"marks": ["red", ["a", "b"], None]}),
    "introduced": Case(STAYING | {"phi": "~ introduced"}, protocol={"introduced": RELEASE}),
    "introduced and removed": Case(
        STAYING, protocol={"marks": "none", "introduced": RELEASE, "removal": True}
    ),
    "removal": Case(CLOSED, design=design([1] * 5), protocol={"marks": "none", "removal": True}),
    "recaptures removed": Case(STAYING, protocol={"removal": "recaptures"}),
    "re-marking": Case(protocol={"remarking": True}),
    "lost marks": Case(STAYING | {"retention": 0.8}, {"retention": 0.8}, protocol={}),
    "groups, reused colours": Case(STAYING | {"phi": "~ sex"}, SEXES, protocol={"marks": 2}),
    "classes, introduced": Case(
        STAYING | {"mixtures": 2, "p": "~ mixture"}, CLASSES, protocol={"introduced": RELEASE}
    ),
    "lost and misread": Case(
        STAYING | MISREAD, ACCURACY | {"retention": 0.8}, SHORT, protocol={"retention_trial": 60}
    ),
    "retention trial": Case(STAYING, {"retention": 0.8}, protocol={"retention_trial": 80}),
    "misread": Case(STAYING | MISREAD, ACCURACY, SHORT, protocol={}),
    "confusable": Case(
        STAYING | MISREAD | {"confusable": [("a", "b")]}, ACCURACY, SHORT, protocol={"marks": ["a", "b", "c"]}
    ),
}

WEIGHT = {"N": 200, "weight": "normal(20, 3)", "p: weight": 0.15}
BY_WEIGHT = {"p": "~ weight"}
# Each of these is fitted to histories with conditional=True and "seen".
COVARIATES = {
    "none": Case(),
    "closed": Case(CLOSED | BY_WEIGHT, WEIGHT, ONE_PERIOD),
    "response": Case(CLOSED | {"p": "~ recapture + weight"}, WEIGHT | RESPONSE, ONE_PERIOD),
    "emigration": Case(CONSTANT | BY_WEIGHT, WEIGHT),
    "survival": Case(
        STAYING | {"phi": "~ weight"}, {"N": 200, "weight": [1.5, 2.5, 4.0], "phi: weight": 0.3}
    ),
    "time": Case(STAYING | {"p": "~ time + weight"}, WEIGHT),
    "groups": Case(STAYING | {"p": "~ sex + weight"}, WEIGHT | {"N": {"F": 120, "M": 100}}),
    "classes": Case(CLOSED | {"mixtures": 2, "p": "~ mixture + weight"}, CLASSES | WEIGHT, ONE_PERIOD),
    "losses": Case(STAYING | BY_WEIGHT, WEIGHT | {"loss": 0.1}),
    "spline": Case(CLOSED | {"p": "~ bs(weight, 4)"}, WEIGHT, ONE_PERIOD, simulated=CLOSED | BY_WEIGHT),
    "square": Case(
        CLOSED | {"p": "~ weight + I(weight**2)"}, WEIGHT | {"p: I(weight ** 2)": -0.002}, ONE_PERIOD
    ),
    "p_sd": Case(CLOSED | BY_WEIGHT | {"mixtures": "normal"}, WEIGHT | {"p_sd": 0.6}, ONE_PERIOD),
}

# Each of these is fitted to histories with ghosts, and to two marks that are sometimes or never linked.
IDENTITIES = {
    "closed": Case(CLOSED, {"N": 150}, design([4])),
    "open": Case(STAYING, {"N": 200}, design([2, 1, 1])),
    "emigration": Case(CONSTANT | {"emigration": "random", "beta": "time"}, {"N": 200}, design([2, 2])),
    "groups": Case(CLOSED | {"p": "~ sex"}, {"N": {"F": 120, "M": 90}}, design([3])),
    "recapture": Case(CLOSED | {"p": "~ recapture"}, RESPONSE | {"N": 200}, design([4])),
    "classes": Case(CLOSED | {"mixtures": 2, "p": "~ mixture"}, CLASSES | {"N": 200}, design([4])),
    "sparse engine": Case(CLOSED | {"p": "time"}, {"N": 150}, design([3]), {"engine": "sparse"}),
    "refused exact": Case(CLOSED, SMALL, design([3]), {"method": "exact"}),
    "refused conditional": Case(CLOSED, SMALL, design([3]), {"conditional": True}),
}

REFUSED = {
    "retention of tags": Case(STAYING | {"retention": 0.9}, kind="histories", simulated=STAYING),
    "seen batches": Case(options={"conditional": "seen"}),
    "covariate, full likelihood": Case(STAYING | BY_WEIGHT, WEIGHT, kind="histories"),
    "seen, sparse engine": Case(options={"conditional": "seen", "engine": "sparse"}, kind="histories"),
    "totals by occasion": Case(STAYING | {"p": "~ occasion"}, kind="pooled", simulated=STAYING),
    "exact, lost marks": PROTOCOLS["lost marks"]._replace(options={"method": "exact"}),
    "unknown variable": Case(STAYING | {"p": "~ wind"}, simulated=STAYING),
    "too large": Case(design=design([5] * 12), options={"engine": "sparse"}),
    "two marks, recursive": Case(
        CLOSED, {"both_marks": 0.3}, design([3]), {"engine": "recursive"}, "two-mark"
    ),
}

# Everything that is computed from a fit is compared for these cases.
IN_DEPTH = {
    *("batch: rain", "pooled: constant", "histories: groups", "histories: classes", "batch: open periods"),
    *("histories: losses", "batch: sparse data", "pooled: misfit", "histories: small, conditional"),
    *("batch: introduced", "batch: retention trial", "batch: misread", "batch: re-marking"),
    *(
        "seen: closed",
        "conditional: survival",
        "ghosts: closed",
        "linked marks: closed",
        "custom: penalty auto",
    ),
}


def simulated_cases() -> Iterator[tuple[str, Case]]:
    """Yield the name and arguments of each case whose data are simulated."""
    for kind, (name, case) in product(KINDS, MODELS.items()):
        yield f"{kind}: {name}", case._replace(kind=kind)
    for kind, (name, case), (label, options) in product(KINDS, OPTION_MODELS.items(), OPTIONS.items()):
        yield f"{kind}: {name}, {label}", case._replace(kind=kind, options=options)
    for name, case in PROTOCOLS.items():
        yield f"batch: {name}", case
        yield f"pooled: {name}", case._replace(kind="pooled")
        yield f"batch: {name}, sparse engine", case._replace(design=SHORT, options={"engine": "sparse"})
        yield f"batch: {name}, conditional", case._replace(options={"conditional": True})
    for name, case in COVARIATES.items():
        yield f"conditional: {name}", case._replace(kind="histories", options={"conditional": True})
        yield f"seen: {name}", case._replace(kind="histories", options={"conditional": "seen"})
    for name, case in IDENTITIES.items():
        ghosts = case._replace(kind="histories", model=case.model | MISREAD, truth=case.truth | ACCURACY)
        yield f"ghosts: {name}", ghosts
        for label, linked in (("linked", 0.5), ("unlinked", 0.0)):
            truth = case.truth | {"both_marks": 0.3, "linked": linked}
            yield f"{label} marks: {name}", case._replace(kind="two-mark", truth=truth)
    for name, case in REFUSED.items():
        yield f"refused: {name}", case
    options = {"penalty": None, "method": "saddlepoint"}
    yield "batch: no maximum", MODELS["tiny, no penalty"]._replace(options=options, seed=1)


def constructor_of(data: Any) -> tuple[str, Arguments]:
    """Return the class of some data, and plain arguments that make them again."""
    if isinstance(data, lmte.Groups):
        return "Groups", {"data": {name: constructor_of(data[name]) for name in data}, "by": list(data.by)}
    if isinstance(data, lmte.BatchCounts):
        tables = ("recaptured", "unmarked", "lost", "lost_recaptured", "introduced", "remarked")
        arguments = {name: getattr(data, name).tolist() for name in tables if getattr(data, name).size}
        arguments |= {"marked": data.given.tolist(), "names": list(data.names), "pooled": data.pooled}
        return "BatchCounts", arguments | {"retention_trial": list(map(tuple, data.retention_trial)) or None}
    table = data.to_frame()
    arguments = {"histories": list(table["ch"]), "counts": list(table["freq"])}
    arguments |= {"labels": data.labels.to_dict("list"), "unmarked": data.unmarked.tolist()}
    return type(data).__name__, arguments


def construct(name: str, arguments: Arguments, study_design: lmte.Design) -> Any:
    """Make data from what `constructor_of` returned."""
    if name == "Groups":
        groups = {level: construct(*sample, study_design) for level, sample in arguments["data"].items()}
        return lmte.Groups(groups, arguments["by"])
    if name == "BatchCounts":
        no_batches = np.zeros((0, len(arguments["lost"])))
        tables = {key: arguments.get(key) or no_batches for key in ("marked", "recaptured")}
        return lmte.BatchCounts(**arguments | tables, design=study_design, misread=True)
    return getattr(lmte, name)(**arguments, design=study_design)


class Results(dict):
    """The results of one case are kept by the name of the quantity."""

    def record(self, name: str, compute: Callable[[], Any], keep: bool = True) -> Any:
        """Keep and return a result, with the warnings that it issues. Keep a refusal in its place."""
        value = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value = compute()
            except Exception as error:
                self[f"{name} error class"], self[f"{name} error text"] = type(error).__name__, str(error)
        issued = [warning for warning in caught if issubclass(warning.category, lmte.LmteWarning)]
        if issued:
            self[f"{name} warning classes"] = [warning.category.__name__ for warning in issued]
            self[f"{name} warning text"] = [str(warning.message) for warning in issued]
        if keep and value is not None:
            self[name] = value
        return value

    def record_parts(self, name: str, compute: Callable[[], Any], *attributes: str) -> Any:
        """Keep some attributes of a result, and return the result."""
        value = self.record(name, compute, keep=False)
        if value is not None:
            for attribute in attributes:
                self.record(f"{name}.{attribute}", lambda attribute=attribute: getattr(value, attribute))
        return value


def record_fit(results: Results, fitting: Callable[[], lmte.Fit], name: str = "fit") -> lmte.Fit | None:
    """Keep the criteria, tables and diagnostics of a fit."""
    criteria = ("objective", "loglik", "aic", "aicc", "n_params", "n_estimable", "sample_size")
    tables = ("estimates", "coefficients", "abundance", "estimability", "confounded", "estimable_products")
    fit = results.record_parts(name, fitting, "converged")
    # Where there is no maximum, the place at which the optimiser gives up depends on rounding.
    if fit is None or not fit.converged:
        return fit
    results.record_parts(name, lambda: fit, *criteria, *tables)
    results[f"{name}.warnings text"] = list(fit.warnings)
    results[f"{name}.settings"] = [fit.settings.method, fit.settings.engine, fit.settings.starts]
    if fit.settings.centring:
        parts = ("sigma", "weight", "capture", "interval")
        results[f"{name}.centring"] = [getattr(fit.settings.centring, part) for part in parts]
    if test := fit.test_of_fit:
        results[f"{name}.test_of_fit"] = [test.statistic, test.df, test.p_value, bool(test.rejected)]
    results.record(f"{name}.residuals", fit.residuals)
    return fit


def report_text(result: Any, folder: Path) -> str:
    """Return the words of a report, without its markup, figures and version number."""
    result.report(folder / "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8").replace(f"lmte {lmte.__version__}", "lmte")
    return " ".join(re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL).split())


def record_inference(results: Results, fit: lmte.Fit) -> None:
    """Keep what is computed from a fit afterwards."""
    results.record("dynamics", lambda: fit.dynamics)
    results.record("predict p", lambda: fit.predict("p"))
    results.record("predict phi", lambda: fit.predict("phi"))
    results.record("predict_histories", fit.predict_histories)
    results.record("approximation_error", fit.approximation_error)
    results.record("summary text", lambda: str(fit.summary()))
    results.record_parts("profile", lambda: fit.profile(fit.estimates.index[0]), "estimate", "lower", "upper")
    results.record_parts("adjusted", lambda: fit.adjusted(1.7), "estimates", "abundance", "qaic", "qaicc")
    bootstrap = results.record_parts("bootstrap", lambda: fit.bootstrap(3, 7, workers=1), "replicates")
    if bootstrap is not None:
        results.record_parts("goodness_of_fit", bootstrap.goodness_of_fit, "statistic", "p_value", "c_hat")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        results.record("report text", lambda: report_text(fit, folder))
        fit.save(folder / "fit.json")
        record_fit(results, lambda: lmte.load(folder / "fit.json"), "load")


def record_comparison(results: Results, data: Any, models: Any, options: Arguments) -> None:
    """Keep the ranking of some models, and their average."""
    ranking = results.record_parts(
        "compare", lambda: lmte.compare(data, models, workers=1, **options, **WALD), "table"
    )
    if ranking is not None:
        results.record("compare text", lambda: str(ranking.summary()))
        average = results.record_parts("average", ranking.average, "estimates", "abundance")
        results.record("average.predict", lambda: average.predict("p"))
        results.record("average text", lambda: repr(average))


def run_simulated(name: str, case: Case, reference: Results | None) -> Results:
    """Simulate a case, and then fit the data that the reference simulated."""
    results, truth = Results(), TRUTH | case.truth
    study_design, model = lmte.Design(**case.design), lmte.Model(**case.model)
    protocol = None if case.protocol is None else lmte.Protocol(**case.protocol)
    simulation = (study_design, lmte.Model(**case.simulated or case.model), truth, case.kind)
    keywords = {"seed": case.seed or zlib.crc32(name.encode()), "by": "sex", "protocol": protocol}
    results.record("simulate", lambda: constructor_of(lmte.simulate(*simulation, **keywords)))
    constructor = (reference or results).get("simulate")
    if constructor is None:
        return results
    data = construct(*constructor, study_design)
    choices = {key: value for key, value in case.options.items() if key not in ("penalty", "starts")}
    results.record("loglik at fixed values", lambda: lmte.loglik(data, model, truth, **choices))
    fit = record_fit(results, lambda: lmte.fit(data, model, **case.options, **WALD))
    if name in IN_DEPTH:
        record_inference(results, fit)
        change = {"p": "time"} if model.closed else {"phi": "~ Time"}
        record_comparison(results, data, [model, lmte.Model(**case.model | change)], case.options)
        if "covariates" in case.design:
            results.record("predict by rain", lambda: fit.predict("phi", rain=[5, 10]))
        if "weight" in truth:
            results.record(
                "predict by weight", lambda: fit.predict("p" if model.closed else "phi", weight="range")
            )
        history = "1" * study_design.n_occasions
        results.record("predict_histories given", lambda: fit.predict_histories([history]))
        results.record("assumptions", lambda: lmte.assumptions(data))
        results.record_parts(
            "study",
            lambda: lmte.study(*simulation, replicates=2, workers=1, **keywords, **case.options, **WALD),
            "estimates",
            "table",
        )
    return results


def run_custom(name: str, penalty: Any) -> Results:
    """Fit the three lists of docs/custom.md."""
    histories = np.array(list(product([0, 1], repeat=3)))
    a, b, c = histories.T
    link = np.array(
        [a * b * c, a * b * (1 - c), a * (1 - b) * c, a * (1 - b) * (1 - c), (1 - a) * b, (1 - a) * c]
    )

    def probabilities(values: dict[str, float]) -> np.ndarray:
        p = np.array([values["p1"], values["p2"], 1 / (1 + np.exp(-values["logit3"]))])
        return np.where(histories, p, 1 - p).prod(axis=1)

    results = Results()
    arguments = (link, [58, 91, 62, 89, 352, 277], probabilities, {"p1": 0.5, "p2": 0.5, "logit3": 0.0})
    fit = record_fit(
        results, lambda: lmte.fit_custom(*arguments, unbounded=["logit3"], penalty=penalty, **WALD)
    )
    if name in IN_DEPTH:
        record_inference(results, fit)
    return results


def run_latent_space(arguments: Arguments) -> Results:
    """Enumerate the latent histories of a small design, with their probabilities and link matrices."""
    results, space = Results(), lmte.LatentSpace([2, 1, 2], lmte.Model(**arguments))
    results.record("LatentSpace.histories", lambda: np.concatenate(list(space.histories())).tolist())
    results.record("LatentSpace.probabilities", lambda: space.probabilities(TRUTH | {"stay": 0.8}).tolist())
    for kind in KINDS:
        results.record(f"LatentSpace.link {kind}", lambda kind=kind: space.link(kind).toarray().tolist())
    return results


def run_mantella() -> Results:
    """Fit the paper's data, and rank its six models."""
    results, data = Results(), lmte.datasets.mantella()
    record_inference(results, record_fit(results, lambda: lmte.fit(data, **WALD)))
    record_comparison(results, data, None, {"penalty": 2.5})
    return results


def run(name: str, reference: Results | None) -> Results:
    """Compute the results of the case with this name."""
    if name in SIMULATED:
        return run_simulated(name, SIMULATED[name], reference)
    if name in PENALTIES:
        return run_custom(name, PENALTIES[name])
    if name in SPACES:
        return run_latent_space(SPACES[name])
    return run_mantella()


SIMULATED = dict(simulated_cases())
PENALTIES = {f"custom: penalty {penalty}": penalty for penalty in ("auto", 1.5, None)}
SPACES = {
    f"latent space: {name}": {"emigration": name} for name in ("none", "random", "markov", "trap-dependent")
}
SPACES["latent space: open periods"] = {"open_periods": True}
NAMES = [*SIMULATED, *PENALTIES, *SPACES, "mantella"]


def main(source: str, pattern: str, reference_folder: str, folder: str) -> None:
    """Write a file for each matching case that `folder` lacks. For the reference, the folders are one."""
    if Path(lmte.__file__).resolve().parents[1] != Path(source):
        raise SystemExit(f"This process imported another lmte than that in {source}.")
    for name in filter(re.compile(pattern).search, NAMES):
        filename = re.sub(r"\W+", "-", name) + ".pickle"
        if (Path(folder) / filename).exists():
            continue
        reference = None
        if folder != reference_folder:
            reference = pickle.loads((Path(reference_folder) / filename).read_bytes())[1]
        try:
            results = dict(run(name, reference))
        except Exception as error:
            results = {"crash": repr(error)}
        (Path(folder) / filename).write_bytes(pickle.dumps((name, results)))


if __name__ == "__main__":
    main(*sys.argv[1:])
