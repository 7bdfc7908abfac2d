"""The cells of the calibration grid for other uses of batch marks than the paper's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from calibration_cells import CLOSED_CONSTANT, MARKOV, STEADY, VALUES, C, Cell

from lmte import Model, Protocol

MISREAD = {"misidentification": True}
STOCKED = {1: {"pink": 300, "blue": 200}, 3: {"pink": 300}}
# The protocol, what the model says of marks, and whether period totals can hold it.
PROTOCOLS: dict[str, tuple[Protocol, dict[str, Any], bool]] = {
    "one mark": (Protocol("one"), {}, True),
    "two colours in turn": (Protocol(2), {}, True),
    "a colour each occasion": (Protocol("occasion"), {}, False),
    "two colours at once": (Protocol([["a", "b"], ["c", "d"]]), {}, False),
    "introduced": (Protocol(introduced=STOCKED), {}, True),
    "introduced, with their own survival": (Protocol(introduced=STOCKED), {"phi": "~ introduced"}, False),
    "recaptures removed": (Protocol(removal="recaptures"), {}, True),
    "introduced, all removed": (Protocol("none", introduced=STOCKED, removal=True), {}, True),
    "re-marking": (Protocol(remarking=True), {}, True),
    "lost marks, known": (Protocol(), {"retention": 0.8}, True),
    "lost marks, with a trial of 80": (Protocol(retention_trial=80), {"retention": C}, False),
    "misread marks": (Protocol(), MISREAD, True),
    "a confusable pair": (Protocol(), MISREAD | {"confusable": [("batch1", "batch2")]}, False),
    "lost and misread": (Protocol(3), MISREAD | {"retention": 0.8}, False),
}


def cell(name: str, design: Any, model: Model, protocol: Protocol, kind: str = "batch", **truth: Any) -> Cell:
    marks = {"accuracy": 0.9} | ({"retention": 0.8} if model.retention != 1 else {})
    return Cell(
        f"protocols: {name}", design, model, VALUES | marks | truth, kind, options={"protocol": protocol}
    )


def crossed() -> list[Cell]:
    cells = []
    for name, (protocol, marks, as_totals) in PROTOCOLS.items():
        markov, by_time = replace(MARKOV, **marks), replace(Model("none"), **marks)
        cells += [
            cell(f"{name}, Markovian, N 2,000", [2] * 5, markov, protocol, N=2000, p=0.25),
            cell(f"{name}, by time, N 300", [3] * 4, by_time, protocol, N=300, p=0.15),
        ]
        if as_totals:
            cells.append(
                cell(f"{name}, totals, N 1,000", [3] * 5, markov, protocol, "pooled", N=1000, p=0.15)
            )
    # With no wild animal released, totals cannot tell one that was missed from one that was away; and a p by
    # time is unknown until the first release.
    unknown = ("all removed, totals", "all removed, by time")
    return [cell._replace(identified=not any(name in cell.name for name in unknown)) for cell in cells]


MOSQUITOES = Protocol("none", introduced={day: 30_000 for day in (1, 8, 15)}, removal=True)
REMOVAL = Protocol("none", removal=True)
PROTOCOL_CELLS = [
    *crossed(),
    cell(
        "sterile males, 21 days",
        [1] * 21,
        replace(STEADY, gamma=C),
        MOSQUITOES,
        N=40_000,
        p=0.005,
        gamma=0.25,
    ),
    cell("sterile males, entry by day", [1] * 21, STEADY, MOSQUITOES, N=40_000, p=0.005, gamma=0.25),
    cell(
        "sterile males, fitted with emigration",
        [1] * 21,
        replace(MARKOV, gamma=C),
        MOSQUITOES,
        N=40_000,
        p=0.005,
        gamma=0.25,
    )._replace(identified=False),
    cell("removal with no marks", [4], CLOSED_CONSTANT, REMOVAL, N=500, p=0.35),
    cell("removal with no marks, few", [3], CLOSED_CONSTANT, REMOVAL, N=80, p=0.3),
    cell(
        "lost marks in a closed population",
        [2] * 4,
        Model("none", closed=True, p=C, retention=C),
        Protocol(),
        N=300,
        p=0.3,
    ),
    cell(
        "lost marks, confounded", [2] * 5, replace(STEADY, retention=C), Protocol(), N=1000, p=0.25
    )._replace(identified=False),
]
