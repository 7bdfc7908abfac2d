"""What a user must be told about a fit, in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from lmte.fitting.record import MOSTLY_PENALTY, Diagnosis, Note
from lmte.fitting.tables import Table


def notes_on(
    failure: str | None,
    estimates: Table,
    diagnosis: Diagnosis,
    redundant: int,
    penalised: bool,
    confounded_abundance: Sequence[str],
) -> tuple[Note, ...]:
    notes = list(_estimability(estimates, diagnosis, redundant, penalised))
    if confounded_abundance:
        text = f"The confounding extends to the abundance {listed(confounded_abundance)}."
        notes.insert(1, Note("abundance", text))
    if failure:
        text = (
            f"The fit did not converge: {failure}. Do not use its numbers. Try more starts, a simpler "
            "model, or a stronger penalty."
        )
        notes.insert(0, Note("convergence", text, urgent=True))
    return tuple(notes)


def _estimability(estimates: Table, diagnosis: Diagnosis, redundant: int, penalised: bool) -> Iterator[Note]:
    names = np.array(estimates.names, dtype=object)
    confounded = [name for group in diagnosis.confounded for name in group]
    if confounded:
        effect = (
            "They have no standard errors." if not penalised else "The penalty, not the data, settles that."
        )
        products = (
            f" These products are estimable: {listed(diagnosis.products)}." if diagnosis.products else ""
        )
        yield Note(
            "confounded",
            f"Confounded: the design cannot identify {redundant} combination{'s' * (redundant > 1)} of "
            f"{listed(confounded)} (most affected first). {effect}{products} Holding a parameter constant "
            "or fixing a value can resolve it.",
        )
    away = np.array([name.startswith("phi_away") for name in names], dtype=bool)
    doubtful = (
        np.isin(names, confounded)
        | (diagnosis.penalty_share > MOSTLY_PENALTY)
        | ~(estimates.upper - estimates.lower < 0.8)
    )
    if (away & doubtful).any():
        text = (
            "The data cannot separate survival away from survival in the study area and emigration. Fix "
            "phi_away from outside knowledge, or leave it out."
        )
        yield Note("phi_away", text, urgent=True)
    is_size = ~np.isnan(estimates.floor)
    if (found := diagnosis.boundary & is_size).any():
        yield Note(
            "boundary",
            f"On the boundary: {listed(names[found])} is within one animal of the fewest that the data "
            "allow. Its interval is from the profile likelihood, and its standard error is that interval's "
            "width over 1.96.",
        )
    if (found := diagnosis.boundary & ~is_size).any():
        effect = (
            "there is no standard error. The other intervals take that as known, and may be too narrow; "
            "fit.profile(name) allows for it"
            if not penalised
            else "only the penalty holds the estimate back"
        )
        yield Note(
            "boundary", f"On the boundary: the data put {listed(names[found])} at 0 or 1, and {effect}."
        )
    if (found := diagnosis.penalty_share > MOSTLY_PENALTY).any():
        yield Note("penalty", f"Determined mostly by the penalty, not the data: {listed(names[found])}.")
    if (found := np.isnan(estimates.se) & ~diagnosis.boundary & ~np.isin(names, confounded)).any():
        yield Note(
            "flat", f"The likelihood is flat in {listed(names[found])}: these data do not determine them."
        )


def listed(names: Sequence[str] | np.ndarray, most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
