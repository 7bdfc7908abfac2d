"""These warnings concern models that fit soundly, but are probably not what their user meant."""

from __future__ import annotations

from collections.abc import Iterator

from lmte.data.design import interval_ratio
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.tables import EstimateTable
from lmte.fitting.record.warning_records import WarningRecord, warning
from lmte.model.specification.labels import capture_totals, whole_number_factors

# Whole numbers with this many values are more likely a measurement than codes of groups.
_MANY_VALUES = 8
# Equal entry is hard to believe where one interval is more than this many times another.
_VERY_UNEVEN = 4.0


def specification_warnings(
    problem: Problem, estimates: EstimateTable, abundance: EstimateTable
) -> Iterator[WarningRecord]:
    """Warn of labels that are misused in formulas, and of options that do not suit the design."""
    data, design, model = problem.data, problem.data.design, problem.plan.model
    for name in capture_totals(data, model):
        text = (
            f"{name} only restates how often each animal was caught, so the model explains the captures by "
            f"themselves. Its AIC and its estimates mean nothing: take {name} out of the formulas."
        )
        yield warning("captures as covariate", text, estimates.names)
    for name, values in whole_number_factors(data, model, problem.plan.space.covariates):
        text = (
            f"{name} holds whole numbers, and was taken as a factor, with a group for each of its {values} "
            f"values. To make it a number, write center({name}) and use conditional='seen' "
            f"(--conditional=seen), or conditional=True for survival alone. To say that groups are meant, "
            f"write C({name})."
        )
        yield warning("measurement as factor" if values >= _MANY_VALUES else "numbers as factor", text)
    # A file of histories is read as one occasion in each period, which is seldom what closed=True means.
    if model.closed and model.emigration != "none" and max(design.occasions) == 1 < design.n_periods:
        text = (
            "Each occasion is a period of its own, so animals still leave and return between them: closed "
            "rules out only entry and death. For the usual closed population, read the data as one period, "
            f"with design=[{design.n_occasions}] or --occasions {design.n_occasions}."
        )
        yield warning("closed single occasions", text)
    has_even_entry = not problem.plan.conditional and not model.closed and model.gamma == "constant"
    if has_even_entry and (ratio := interval_ratio(design)) > _VERY_UNEVEN:
        text = (
            f"One interval is {ratio:.0f} times another, but a constant gamma lets as many animals enter in "
            "each, which can distort abundance and growth. Compare gamma='time'."
        )
        yield warning("uneven entry", text, abundance.names)
