"""These warnings say which estimates are not to be trusted: unidentifiable, on a boundary, or ill-fitting."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from lmte.fitting.record.fit_record import MOSTLY_PENALTY, Estimability, Settings, is_notable
from lmte.fitting.record.pearson_test import TestOfFit
from lmte.fitting.record.tables import BIAS_CORRECTED, RULE_OF_THREE, WEAK_PROFILE, EstimateTable
from lmte.fitting.record.warning_records import LACK_OF_FIT, MOST_NAMED, WarningRecord, listed, warning
from lmte.model.parameters.free import Quantity, scales_of
from lmte.model.specification.names import leading_family

# Past this, widening the intervals is no remedy: the model's structure is wrong.
_HOPELESS_C_HAT = 4.0


def failure_warning(failure: str, names: Sequence[str]) -> WarningRecord:
    """Warn that a fit did not converge."""
    remedy = "Try more starts, a simpler model, or a stronger penalty."
    text = f"The fit did not converge: {failure}. Do not use its numbers. {remedy}"
    return warning("not converged", text, names)


def lost_profile_warning(method: str) -> WarningRecord:
    """Warn that N's interval needed a profile, but had to be made by another `method`."""
    instead = ", so its interval is from the curvature alone. Its upper limit is then unsure"
    if method == RULE_OF_THREE:
        instead = " from its bound, so its upper limit is only the bound plus 3"
    remedy = "Try fit.profile('N'), or a simpler model."
    text = f"The profile of N could not be followed{instead}, and may be too low. {remedy}"
    return warning("profile lost", text, ["N"])


def lack_of_fit_warning(test: TestOfFit, worst: Sequence[str], names: Sequence[str]) -> WarningRecord:
    """Warn that the test of fit rejects the model, and list its `worst` counts."""
    widening = f"with fit.adjusted({test.c_hat:.1f}) or --c-hat"
    if test.c_hat < _HOPELESS_C_HAT:
        remedy = f"If none fits, widen the intervals {widening}."
    else:
        remedy = f"Widening the intervals, {widening}, cannot remove a bias."
    text = (
        f"The model shows lack of fit ({test}), so its intervals are too narrow, and "
        f"{'N' if 'N' in names else 'its estimates'} may be biased. The worst counts: {'; '.join(worst)}. "
        "See fit.residuals(), and try models with emigration, more variation, or animals that differ. "
        f"{remedy}"
    )
    return warning(LACK_OF_FIT, text, names)


def shift_warnings(
    rows: Sequence[Quantity],
    unpenalised: np.ndarray,
    shift: np.ndarray,
    methods: np.ndarray,
    settings: Settings,
) -> Iterator[WarningRecord]:
    """Warn of the rows that the penalty has moved notably, leading with N or else with the one moved most.

    `unpenalised` has their estimates without it, `shift` the differences in standard errors, and `methods`
    how their intervals were made.
    """
    moved = is_notable(shift, scales_of(rows)[1]).nonzero()[0].tolist()
    if not moved:
        return
    first = moved[0] if rows[moved[0]].floor else max(moved, key=lambda i: abs(shift[i]))
    value = f"{unpenalised[first]:,.0f}" if abs(unpenalised[first]) >= 10 else f"{unpenalised[first]:.3g}"
    text = (
        f"The penalty moves {rows[first].name} by {abs(shift[first]):.1f} standard errors: without it, the "
        f"estimate would be about {value}."
    )
    # A closed population's abundance is N again, and is named once.
    if others := [rows[i].name for i in moved if rows[i].value is not rows[first].value]:
        text += f" It also moves {listed(others, MOST_NAMED)}."
    allows = "Intervals from ci='auto' allow for that."
    if settings.ci == "auto":
        others = [rows[i].name for i in moved if methods[i] not in (WEAK_PROFILE, BIAS_CORRECTED)]
        allows = "The intervals allow for that."
        if others:
            allows = f"The interval of {listed(others)} does not allow for that."
    remedy = (
        "Compare penalty=None, or fit a simpler model."
        if settings.penalty == "auto"
        else "Try penalty='auto'."
    )
    yield warning("penalty shift", f"{text} {allows} {remedy}", [rows[i].name for i in moved])


def size_warnings(estimates: EstimateTable, flags: Estimability, penalised: bool) -> Iterator[WarningRecord]:
    """Warn of each N that is not identifiable, has no upper limit, or lies on its lower bound."""
    sizes = {estimates.names[i]: i for i in estimates.floor.nonzero()[0].tolist()}
    if found := [name for name in sizes if any(name in group for group in flags.confounded)]:
        effect = "Its estimate rests on the penalty" if penalised else "Its estimate is arbitrary"
        text = (
            f"The design cannot identify {listed(found)}, however many animals are caught. {effect}. "
            "Holding a parameter such as p constant, or fixing a value, can resolve it."
        )
        yield warning("N not identifiable", text, found)
    if found := [name for name, i in sizes.items() if estimates.upper[i] == np.inf]:
        remedy = "Use only its lower limit, which is from the profile likelihood, or fit a simpler model."
        yield warning("no upper limit", f"The data set no upper limit on {listed(found)}. {remedy}", found)
    near = estimates.estimate - estimates.floor < 1
    if found := [name for name, i in sizes.items() if flags.boundary[i] and near[i]]:
        text = (
            f"On the boundary: {listed(found)} is within one animal of the fewest that the data allow. Its "
            "interval is from the profile likelihood, and its standard error is that interval's width "
            "over 1.96."
        )
        yield warning("N on its bound", text, found)


def identifiability_warnings(
    estimates: EstimateTable, flags: Estimability, redundant: int, penalised: bool, abundance: Sequence[str]
) -> Iterator[WarningRecord]:
    """Warn of the parameters that are confounded, on a boundary, or otherwise not determined by the data.

    `redundant` is the number of null directions, and `abundance` names the rows of abundance that they move.
    """

    def named(mask: np.ndarray) -> list[str]:
        return list(compress(estimates.names, mask.tolist()))

    if confounded := [name for group in flags.confounded for name in group]:
        effect = "The penalty, not the data, settles that." if penalised else "They have no standard errors."
        number = f"{redundant} combinations" if redundant > 1 else f"{redundant} combination"
        text = f"Confounded: the design cannot identify {number} of {listed(confounded, MOST_NAMED)}"
        text += f" (most affected first). {effect}"
        if abundance:
            text += f" This extends to the abundance {listed(abundance, MOST_NAMED)}."
        if flags.products:
            text += f" These products are estimable: {listed(flags.products)}."
        text += " Holding a parameter constant or fixing a value can resolve it."
        yield warning("confounded", text, [*confounded, *abundance])
    by_penalty = named(flags.penalty_share > MOSTLY_PENALTY)
    vague = dict.fromkeys([*confounded, *by_penalty, *named(~(estimates.upper - estimates.lower < 0.8))])
    if found := [name for name in vague if leading_family(name) == "phi_away"]:
        text = (
            "The data cannot separate survival away from survival in the study area and emigration. Fix "
            "phi_away from outside knowledge, or leave it out."
        )
        yield warning("survival away", text, found)
    if found := named(flags.boundary & (estimates.floor == 0)):
        effect = (
            "only the penalty holds the estimate back"
            if penalised
            else "there is no standard error. Wald intervals of the others take that as known, and may be "
            "too narrow; profile intervals allow for it"
        )
        text = f"On the boundary: the data put {listed(found, MOST_NAMED)} at 0 or 1, and {effect}."
        yield warning("probability on boundary", text, found)
    if by_penalty:
        text = f"Determined mostly by the penalty, not the data: {listed(by_penalty, MOST_NAMED)}."
        yield warning("mostly penalty", text, by_penalty)
    if found := [name for name in named(np.isnan(estimates.se) & ~flags.boundary) if name not in confounded]:
        text = f"The likelihood is flat in {listed(found, MOST_NAMED)}: these data do not determine them."
        yield warning("flat likelihood", text, found)
