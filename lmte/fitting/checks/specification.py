"""Models that fit soundly, but are probably not what their user meant."""

from __future__ import annotations

from collections.abc import Iterator

from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import WarningRecord
from lmte.model.specification.labels import capture_totals, whole_number_factors
from lmte.model.specification.model import families_of

# Whole numbers with this many values are more likely a measurement than codes of groups.
_MANY_VALUES = 8
# Equal entry is hard to believe where one interval is more than this many times another.
_VERY_UNEVEN = 4.0


def slip_notes(problem: Problem) -> Iterator[WarningRecord]:
    for notes in (_on_totals, _on_whole_numbers, _on_closure, _on_entry):
        yield from notes(problem)


def _on_totals(problem: Problem) -> Iterator[WarningRecord]:
    for name in capture_totals(problem.data, problem.plan.model):
        text = (
            f"{name} only restates how often each animal was caught, so the model explains the captures by "
            f"themselves. Its AIC and its estimates mean nothing: take {name} out of the formulas."
        )
        yield WarningRecord("labels misused", text, urgent=True)


def _on_whole_numbers(problem: Problem) -> Iterator[WarningRecord]:
    for name, values in whole_number_factors(problem.data, problem.plan.model, problem.plan.space.covariates):
        text = (
            f"{name} holds whole numbers, and was taken as a factor, with a group for each of its {values} "
            f"values. To make it a number, write center({name}) and use conditional='seen' "
            f"(--conditional=seen), or conditional=True for survival alone. To say that groups are meant, "
            f"write C({name})."
        )
        is_measured = values >= _MANY_VALUES
        yield WarningRecord("labels misused" if is_measured else "labels", text, urgent=is_measured)


def _on_closure(problem: Problem) -> Iterator[WarningRecord]:
    """A file of histories is read as one occasion in each period, which is seldom what closed=True means."""
    design, model = problem.data.design, problem.plan.model
    if model.closed and model.emigration != "none" and max(design.occasions) == 1 < design.n_periods:
        text = (
            "Each occasion is a period of its own, so animals still leave and return between them: closed "
            "rules out only entry and death. For the usual closed population, read the data as one period, "
            f"with design=[{design.n_occasions}] or --occasions {design.n_occasions}."
        )
        yield WarningRecord("design", text)


def _on_entry(problem: Problem) -> Iterator[WarningRecord]:
    intervals, model = problem.data.design.intervals, problem.plan.model
    if problem.plan.conditional or "gamma" not in families_of(model) or model.gamma != "constant":
        return
    if intervals and (ratio := max(intervals) / min(intervals)) > _VERY_UNEVEN:
        text = (
            f"One interval is {ratio:.0f} times another, but a constant gamma lets as many animals enter in "
            "each, which can distort abundance and growth. Compare gamma='time'."
        )
        yield WarningRecord("intervals", text)
