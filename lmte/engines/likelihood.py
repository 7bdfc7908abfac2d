"""Choose an engine for the data, and evaluate the log-likelihood with it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lmte.data import BatchCounts, Data, Groups, Histories, Sample, TwoMarkHistories, kind_of, samples_of
from lmte.data.histories import LINKED
from lmte.engines import enumerated, exact, ghosts, recursive, two_marks
from lmte.engines.terms import Excess, ImpossibleData, Parts
from lmte.errors import DataError, ModelError
from lmte.model.covariates import grouped_for
from lmte.model.families import label
from lmte.model.handling import as_batch
from lmte.model.parameters import checked_excess
from lmte.model.process import Chain, build_chain
from lmte.model.spec import TWO_MARK_FAMILIES, Model, as_model, require_choice, split_name
from lmte.model.tape import Tape
from lmte.model.truth import as_mapping, read_truth


@dataclass(frozen=True)
class Plan:
    """How a model's likelihood is computed on some data, with every "auto" settled."""

    model: Model
    method: str
    engine: str
    conditional: bool


def make_plan(data: Data, model: Model, method: str, engine: str, conditional: bool) -> Plan:
    require_choice("method", method, ("auto", "saddlepoint", "exact"))
    require_choice("engine", engine, ("auto", "recursive", "sparse"))
    kind, samples = kind_of(data), samples_of(data)
    model = _settled(model, samples, kind)
    for name, sample in zip(data if isinstance(data, Groups) else [None], samples):
        if sample.n_marked == 0:
            whose = f"Group {name!r} has" if name else "The data have"
            raise DataError(f"{whose} no marked animals, so nothing can be estimated. Check the counts.")
        _check_combination(sample, model, conditional)
    unmarked = not conditional and any(sample.unmarked.any() for sample in samples)
    latent = kind == "two-mark" or model.misidentification
    if method == "auto":
        method = "exact" if kind == "histories" and not (latent or unmarked) else "saddlepoint"
    if engine == "auto":
        engine = "sparse" if kind == "two-mark" else "recursive"
    if kind == "two-mark" and engine == "recursive":
        raise ModelError(
            "Two-mark data have no recursion, since any two histories might be one animal. Use "
            "engine='sparse'."
        )
    if method == "exact" and latent:
        raise ModelError(
            "Misidentified and two-mark data have no exact likelihood that can be computed. Use "
            "method='saddlepoint'."
        )
    if method == "exact" and unmarked:
        raise ModelError(
            "The exact likelihood cannot follow animals released without a mark. Use conditional=True, "
            "which leaves them out, or method='saddlepoint'."
        )
    if method == "exact" and engine == "sparse" and kind != "histories":
        raise ModelError("The exact likelihood of batch counts is a recursion. Use engine='recursive'.")
    return Plan(model, method, engine, bool(conditional))


def _settled(model: Model, samples: Sequence[Any], kind: str) -> Model:
    if model.misidentification and kind != "histories":
        raise ModelError(
            f"Misidentification needs individual histories, but these data are {kind}. Leave it out."
        )
    named = {split_name(name)[0] for name, _ in model.fixed}
    for family in TWO_MARK_FAMILIES:
        if kind != "two-mark" and (family in model._changes() or family in named):
            raise ModelError(
                f"The model sets {family}, which needs two-mark data, but these are {kind}. Leave it out."
            )
    if kind == "two-mark" and model.linked == "auto":
        any_linked = any((sample._distinct[0] == LINKED).any() for sample in samples)
        return model._with(linked="constant" if any_linked else 0.0)
    if model.misidentification and model.accuracy == 1 and "accuracy" not in named:
        return model._with(misidentification=False, accuracy="constant")
    return model


def _check_combination(sample: Sample, model: Model, conditional: bool) -> None:
    if isinstance(sample, TwoMarkHistories) or model.misidentification:
        if conditional:
            raise ModelError(
                "conditional=True needs to know which animals were marked, and with misidentification or "
                "two marks a history need not be an animal. Leave it out."
            )
        if sample.lost.any() or sample.unmarked.any():
            raise ModelError(
                "Misidentification cannot be combined with losses or unmarked releases: a lost ghost would "
                "remove an unknown animal. Leave out either."
            )
    if isinstance(sample, BatchCounts) and sample.pooled:
        long = np.array(sample.design.occasions) > 1
        if model.open_periods and long.any():
            raise ModelError(
                "Period totals say nothing of arrival within a period. Use counts per occasion, or leave "
                "out open_periods."
            )
        mixed = (sample.unmarked > 0) & (sample.marked + sample.lost > 0) & (not conditional)
        for k in np.flatnonzero(long & (mixed | sample.lost_recaptured.any(axis=0))):
            raise ModelError(
                f"Period {k + 1} has lost recaptures, or both marked and unmarked releases. The likelihood "
                "depends on their occasions, which totals do not give. Use counts per occasion."
            )


def build_parts(sample: Sample, plan: Plan, chain: Chain, tape: Tape, excess: Excess) -> Parts:
    is_exact = plan.method == "exact"
    if isinstance(sample, TwoMarkHistories):
        return two_marks.two_marks(sample, chain, tape, excess)
    if isinstance(sample, Histories) and plan.model.misidentification:
        return (enumerated if plan.engine == "sparse" else ghosts).misidentified(sample, chain, tape, excess)
    if plan.engine == "sparse":
        return enumerated.marked_animals(
            sample, plan.model, chain, tape, None if plan.conditional else excess, is_exact
        )
    batch = as_batch(sample)
    parts = Parts() if plan.conditional else recursive.first_captures(batch, chain, tape, excess, is_exact)
    if isinstance(sample, Histories):
        return parts + recursive.history_recaptures(sample, chain, is_exact)
    if is_exact:
        return parts + exact.batch_recaptures(batch, plan.model, chain, tape)
    return parts + recursive.batch_recaptures(batch, chain, tape)


class Likelihood:
    """The log-likelihood and its gradient, as a function of the tape's free parameters."""

    def __init__(self, tape: Tape, parts: Parts) -> None:
        self._slot = tape.slot(parts.closed_form)
        self._program, self.terms, self._prepared = tape.compile(), parts.terms, False

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The value is NaN if an inner solve fails."""
        values = self._program.values(theta)
        if not self._prepared:
            for term in self.terms:
                term.prepare(values)
            self._prepared = True
        adjoint = np.zeros(len(values))
        adjoint[self._slot] = 1.0
        value = values[self._slot]
        for term in self.terms:
            value += term(values, adjoint)
        return float(value), self._program.gradient(values, adjoint, len(theta))


def loglik(
    data: Data,
    model: Model | None,
    parameters: Mapping[str, Any],
    method: str = "auto",
    engine: str = "auto",
    conditional: bool = False,
) -> float:
    """The log-likelihood at given parameter values, with no penalty; -inf if they make the data impossible.

    `parameters` is as the truth of `lmte.simulate`; the `estimate` column of a fit serves too. The other
    arguments are those of `lmte.fit`.
    """
    data = grouped_for(data, [as_model(model)])
    model = as_model(model)
    if (
        model.linked == "auto"
        and kind_of(data) == "two-mark"
        and any(str(name).startswith("linked") for name in as_mapping(parameters))
    ):
        model = model._with(linked="constant")
    if model.misidentification and np.all(np.asarray(as_mapping(parameters).get("accuracy", 0)) == 1):
        model = model._with(accuracy=1.0)
    plan = make_plan(data, model, method, engine, conditional)
    groups: list[str | None] = list(data) if isinstance(data, Groups) else [None]
    unused = {"p[1,1]": 0.5} if conditional and kind_of(data) != "pooled" and "p" not in parameters else {}
    truths = read_truth(
        unused | as_mapping(parameters), plan.model, data.design, groups, kind_of(data) == "two-mark"
    )
    tape, parts = Tape(), Parts()
    try:
        for sample, truth, group in zip(samples_of(data), truths, groups):
            name = label("N", (), group)
            if truth.size is None and not conditional:
                raise ModelError(f"The likelihood needs a value for {name}. Add it, or use conditional=True.")
            chain = build_chain(plan.model, sample.design, truth.rates)
            parts += build_parts(sample, plan, chain, tape, partial(checked_excess, name, truth.size or 0.0))
        with np.errstate(all="ignore"):
            value = Likelihood(tape, parts)(np.zeros(0))[0]
    except ImpossibleData:
        return -math.inf
    if math.isnan(value):
        raise ModelError(
            "The saddlepoint could not be found at these values, which are extremely unlikely to have "
            "given the data. Try values further from 0 and 1."
        )
    return value
