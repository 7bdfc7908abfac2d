"""The cells of the calibration grid whose data come from `animals.py`: rates, averages and wrong models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from animals import Population
from calibration_cells import C

from lmte import Model


class FieldCell(NamedTuple):
    """`name` starts with the family of cells under which the summary counts it."""

    name: str
    population: Any  # a `Population`, or one of state_cells.py
    kind: str
    model: Model | None  # None for the average of the default ranking, or for Darroch's model
    is_true: bool = True  # whether the model is, so that its intervals must cover
    most_warned: float = 1.0  # the share of fits that may carry a warning
    least_warned: float = 0.0  # the share that must
    sampled: bool = False  # whether the posterior's N is judged, in place of the fit


BASE, MODEL = Population(), Model(alpha=C, beta=C)
RATES: dict[str, dict[str, Any]] = {
    "phi 0.3": {"phi": 0.3},
    "phi 0.5, alpha 0.75": {"phi": 0.5, "alpha": 0.75, "size": 3000},
    "phi 0.98, N 400": {"phi": 0.98, "size": 400},
    "phi 0.99": {"phi": 0.99},
    "alpha 0.02": {"alpha": 0.02},
    "alpha 0.1, beta 0.05": {"alpha": 0.1, "beta": 0.05},
    "alpha 0.5, beta 0.12, N 800": {"alpha": 0.5, "beta": 0.12, "size": 800},
    "phi 0.9, alpha 0.5, beta 0.15": {"phi": 0.9, "alpha": 0.5, "beta": 0.15},
    "phi 0.9, alpha 0.9, beta 0.05": {"phi": 0.9, "alpha": 0.9, "beta": 0.05, "size": 3000},
    "alpha 0.9, beta 0.9": {"alpha": 0.9, "beta": 0.9},
    "beta 0.9": {"beta": 0.9},
    "phi from 0.99 to 0.3": {"phi": (0.99, 0.5, 0.95, 0.3, 0.9)},
}


def with_rates(name: str, **changes: Any) -> Population:
    return replace(BASE, **RATES[name] | changes)


WELL_BEHAVED = [
    FieldCell(f"well-behaved: {name}, {kind}", population, kind, MODEL, most_warned=0.1)
    for name, population in {
        "N 1,500": BASE,
        "the paper's design": Population(5000, 6, 2, 0.4, 0.9, 0.2, 0.7),
    }.items()
    for kind in ("batch", "histories")
]
RATE_CELLS = [
    *(
        FieldCell(f"rates: {name}, {kind}", with_rates(name), kind, MODEL)
        for name in RATES
        for kind in ("batch", "histories")
    ),
    *(
        FieldCell(f"rates: {name}, totals", with_rates(name), "totals", MODEL)
        for name in ("phi 0.99", "phi 0.9, alpha 0.5, beta 0.15")
    ),
    FieldCell(
        "rates: random emigration of 0.05, batch",
        Population(500, alpha=0.05, beta=0.95),
        "batch",
        Model("random", alpha=C),
    ),
    FieldCell(
        "rates: ghosts in two classes",
        Population(400, 1, 8, 0.15, closed=True, easy_share=0.4),
        "ghosts",
        Model(closed=True, mixtures=2, p="~ mixture", misidentification=True),
    ),
    # These are too long to profile.
    *(
        FieldCell(f"long studies: {name}", with_rates(name, periods=30, size=4000), "batch", MODEL)
        for name in ("phi 0.99", "phi 0.9, alpha 0.5, beta 0.15")
    ),
]
CLOSED = Population(300, 4, 3, 0.15, alpha=0.0, beta=1.0, closed=True)
AVERAGES = [
    FieldCell("averages: N 1,500, batch", BASE, "batch", None),
    *(
        FieldCell(f"averages: {name}, batch", with_rates(name), "batch", None)
        for name in (
            "phi 0.3",
            "alpha 0.02",
            "phi 0.9, alpha 0.5, beta 0.15",
            "phi 0.9, alpha 0.9, beta 0.05",
        )
    ),
    *(
        FieldCell(f"averages: {name}, histories", with_rates(name), "histories", None)
        for name in ("phi 0.99", "beta 0.9")
    ),
    FieldCell("averages: a closed population, batch", CLOSED, "batch", None),
    FieldCell("posteriors: a closed population, batch", CLOSED, "batch", Model("none"), sampled=True),
]

FAULTS: dict[str, dict[str, Any]] = {
    "none": {},
    "unequal capture": {"animal_sd": 0.8},
    "response to capture": {"response": 0.7},
    "transients": {"transients": 0.3},
    "lost marks": {"mark_loss": 0.15},
    "herds": {"herd": 5},
    "daily variation": {"day_sd": 0.5},
}
# Latent identities take far longer to fit, and so have a smaller study.
SMALL = replace(BASE, size=400, periods=4)
STUDIES = {
    "histories": BASE,
    "batch": BASE,
    "totals": BASE,
    "ghosts": replace(BASE, periods=4),
    "two marks": SMALL,
}
WRONG_MODELS = [
    *(
        FieldCell(
            f"wrong models: {fault}, {kind}",
            replace(population, **changes),
            kind,
            Model(p=C, phi=C, alpha=C, beta=C, misidentification=kind == "ghosts"),
            is_true=not changes,
            least_warned=0.8 if (fault, kind) == ("unequal capture", "histories") else 0.0,
        )
        for fault, changes in FAULTS.items()
        for kind, population in STUDIES.items()
    ),
    FieldCell(
        "wrong models: unequal capture, histories with p by time",
        replace(BASE, animal_sd=0.8),
        "histories",
        MODEL,
        False,
        least_warned=0.8,
    ),
    FieldCell(
        "wrong models: unequal capture, closed histories",
        Population(400, 1, 6, 0.25, closed=True, animal_sd=0.8),
        "histories",
        Model(closed=True),
        is_true=False,
        least_warned=0.8,
    ),
    FieldCell(
        "wrong models: one flank 60% of the time, two marks",
        replace(SMALL, first_mark=0.6),
        "two marks",
        Model(p=C, phi=C, alpha=C, beta=C),
        False,
    ),
]
FIELD_CELLS = [*WELL_BEHAVED, *RATE_CELLS, *AVERAGES, *WRONG_MODELS]
