"""What a user must be told about a fit, in words."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from lmte.fitting.record.fit_record import MOSTLY_PENALTY, Estimability, WarningRecord
from lmte.fitting.record.pearson_test import LACK_OF_FIT, TestOfFit
from lmte.fitting.record.tables import EstimateTable

# These lead, in this order. Then come the other notes that name N, the urgent ones, and the rest.
_LEADING = ("convergence", "labels misused", "no estimate", LACK_OF_FIT)
# Past this, widening the intervals is no remedy: the model's structure is wrong.
_HOPELESS_C_HAT = 4.0


def names_n(note: WarningRecord) -> bool:
    return "N" in note.text and bool(re.search(r"\bN\b", note.text))


def in_order(notes: Iterable[WarningRecord]) -> tuple[WarningRecord, ...]:
    """By how much they matter to N."""

    def rank(note: WarningRecord) -> tuple[int, bool, bool]:
        return (*_LEADING, note.topic).index(note.topic), not names_n(note), not note.urgent

    return tuple(sorted(notes, key=rank))


def on_failure(failure: str) -> WarningRecord:
    text = (
        f"The fit did not converge: {failure}. Do not use its numbers. Try more starts, a simpler model, or "
        "a stronger penalty."
    )
    return WarningRecord("convergence", text, urgent=True)


def on_lost_profile(from_bound: bool) -> WarningRecord:
    instead = (
        " from its bound, so its upper limit is only the bound plus 3"
        if from_bound
        else ", so its interval is from the curvature alone. Its upper limit is then unsure"
    )
    text = (
        f"The profile of N could not be followed{instead}, and may be too low. Try fit.profile('N'), or a "
        "simpler model."
    )
    return WarningRecord("no estimate", text, urgent=True)


def on_lack_of_fit(test: TestOfFit, worst: Sequence[str], has_size: bool) -> WarningRecord:
    remedy = (
        f"If none fits, widen the intervals with fit.adjusted({test.c_hat:.1f}) or --c-hat."
        if test.c_hat < _HOPELESS_C_HAT
        else f"Widening the intervals, with fit.adjusted({test.c_hat:.1f}) or --c-hat, cannot remove a bias."
    )
    text = (
        f"The model shows lack of fit ({test}), so its intervals are too narrow, and "
        f"{'N' if has_size else 'its estimates'} may be biased. The worst counts: {'; '.join(worst)}. See "
        f"fit.residuals(), and try models with emigration, more variation, or animals that differ. {remedy}"
    )
    return WarningRecord(LACK_OF_FIT, text)


def on_shift(names: Sequence[str], unpenalised: np.ndarray, shift: np.ndarray, auto: bool) -> WarningRecord:
    """The rows that the penalty moved, with any N first."""
    first = 0 if names[0].startswith("N") else int(np.abs(shift).argmax())
    others = [name for i, name in enumerate(names) if i != first]
    text = (
        f"The penalty moves {names[first]} by {abs(shift[first]):.1f} standard errors: without it, the "
        f"estimate would be about {unpenalised[first]:,.0f}."
        + f" It also moves {listed(others, 4)} by over half of one." * bool(others)
        + (" Compare penalty=None, or fit a simpler model." if auto else " Try penalty='auto'.")
    )
    return WarningRecord("shift", text)


def on_sizes(estimates: EstimateTable, diagnosis: Estimability, penalised: bool) -> Iterator[WarningRecord]:
    sizes = {estimates.names[i]: i for i in (estimates.floor > 0).nonzero()[0].tolist()}
    if found := [name for name in sizes if any(name in group for group in diagnosis.confounded)]:
        effect = "Its estimate rests on the penalty" if penalised else "Its estimate is arbitrary"
        yield WarningRecord(
            "no estimate",
            f"The design cannot identify {listed(found)}, however many animals are caught. {effect}. "
            "Holding a parameter such as p constant, or fixing a value, can resolve it.",
        )
    if found := [name for name, i in sizes.items() if estimates.upper[i] == np.inf]:
        yield WarningRecord(
            "no estimate",
            f"The data set no upper limit on {listed(found)}. Use only its lower limit, which is "
            "from the profile likelihood, or fit a simpler model.",
            urgent=True,
        )
    near = estimates.estimate - estimates.floor < 1
    if found := [name for name, i in sizes.items() if diagnosis.boundary[i] and near[i]]:
        yield WarningRecord(
            "boundary",
            f"On the boundary: {listed(found)} is within one animal of the fewest that the data "
            "allow. Its interval is from the profile likelihood, and its standard error is that interval's "
            "width over 1.96.",
        )


def on_estimability(
    estimates: EstimateTable,
    diagnosis: Estimability,
    redundant: int,
    penalised: bool,
    confounded_abundance: Sequence[str],
) -> Iterator[WarningRecord]:

    def named(mask: np.ndarray) -> list[str]:
        return list(compress(estimates.names, mask.tolist()))

    confounded = [name for group in diagnosis.confounded for name in group]
    if confounded:
        effect = "The penalty, not the data, settles that." if penalised else "They have no standard errors."
        yield WarningRecord(
            "confounded",
            f"Confounded: the design cannot identify {redundant} combination{'s' * (redundant > 1)} of "
            f"{listed(confounded)} (most affected first). {effect}"
            + f" This extends to the abundance {listed(confounded_abundance)}." * bool(confounded_abundance)
            + f" These products are estimable: {listed(diagnosis.products)}." * bool(diagnosis.products)
            + " Holding a parameter constant or fixing a value can resolve it.",
        )
    by_penalty = named(diagnosis.penalty_share > MOSTLY_PENALTY)
    vague = (*confounded, *by_penalty, *named(~(estimates.upper - estimates.lower < 0.8)))
    if any(name.startswith("phi_away") for name in vague):
        text = (
            "The data cannot separate survival away from survival in the study area and emigration. Fix "
            "phi_away from outside knowledge, or leave it out."
        )
        yield WarningRecord("phi_away", text, urgent=True)
    if found := named(diagnosis.boundary & ~(estimates.floor > 0)):
        effect = (
            "only the penalty holds the estimate back"
            if penalised
            else "there is no standard error. The other intervals take that as known, and may be too narrow; "
            "fit.profile(name) allows for it"
        )
        yield WarningRecord(
            "boundary", f"On the boundary: the data put {listed(found)} at 0 or 1, and {effect}."
        )
    if by_penalty:
        yield WarningRecord(
            "penalty", f"Determined mostly by the penalty, not the data: {listed(by_penalty)}."
        )
    if found := [own for own in named(np.isnan(estimates.se) & ~diagnosis.boundary) if own not in confounded]:
        yield WarningRecord(
            "flat", f"The likelihood is flat in {listed(found)}: these data do not determine them."
        )


def listed(names: Sequence[str] | np.ndarray, most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
