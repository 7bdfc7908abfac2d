"""The cells of the calibration grid. To add one, add a row to `AWKWARD`, or a list of your own to `CELLS`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from lmte import Design, Model, Protocol


class Cell(NamedTuple):
    """`name` starts with the family of cells under which the summary counts it."""

    name: str
    design: Any
    model: Model
    truth: dict[str, Any]
    kind: str = "batch"
    identified: bool = True  # whether the design can identify N
    options: dict[str, Any] = {}  # only what the model needs, such as `protocol`


C = "constant"
VALUES = {"phi": 0.85, "alpha": 0.3, "alpha_caught": 0.5, "beta": 0.6}
CLOSED, CLOSED_CONSTANT = Model(closed=True), Model(closed=True, p=C)
STEADY = Model("none", p=C, phi=C)
MARKOV = Model(p=C, phi=C, alpha=C, beta=C)
STRUCTURES = {
    "closed": CLOSED,
    "none": Model("none"),
    "random": Model("random"),
    "Markovian": Model(),
    "Markovian, constant": MARKOV,
    "trap-dependent": Model("trap-dependent", phi=C, alpha=C, beta=C),
}
SIZES = [
    (30, 0.9),
    (30, 0.4),
    (100, 0.25),
    (200, 0.05),
    (1000, 0.06),
    (5000, 0.4),
    (50_000, 0.005),
    (50_000, 0.02),
]


def crossed(
    family: str, kind: str, periods: list[int], sizes: list[tuple[int, float]], **extra: Any
) -> list[Cell]:
    """Every structure at every size. A closed study has as many occasions as the open ones."""
    misread = "accuracy" in extra
    cells = []
    for structure, model in STRUCTURES.items():
        design = [sum(periods)] if model.closed else periods
        identified = structure != "trap-dependent" or len(periods) > 3
        for size, p in sizes:
            truth = VALUES | {"N": size, "p": p} | extra
            name = f"{family}: {structure}, N {size:,}, p {p:g}"
            cells.append(
                Cell(name, design, replace(model, misidentification=misread), truth, kind, identified)
            )
    return cells


def awkward(
    name: str, design: Any, model: Model, kind: str = "batch", identified: bool = True, **truth: Any
) -> Cell:
    return Cell(f"awkward: {name}", design, model, VALUES | truth, kind, identified)


GHOSTS = replace(CLOSED_CONSTANT, misidentification=True)
EARLY = [0.8] + [0.2 / 19] * 19
AWKWARD = [
    awkward("closed, 24 occasions", [24], CLOSED, N=1000, p=0.01),
    awkward("closed, 60 occasions", [60], CLOSED, N=600, p=0.005),
    awkward("closed, 20 occasions, histories", [20], CLOSED, "histories", N=1000, p=0.02),
    awkward("closed, rising effort", [24], CLOSED, N=1500, p=[0.003] * 16 + [0.025] * 8),
    awkward("closed, 2 occasions", [2], CLOSED, N=600, p=0.2),
    awkward("closed, 2 occasions, few", [2], CLOSED, N=100, p=0.15),
    awkward("closed, 3 occasions, 1 unseen", [3], CLOSED_CONSTANT, "histories", N=40, p=0.7),
    awkward("closed, 3 occasions, 3 unseen", [3], CLOSED_CONSTANT, "histories", N=50, p=0.6),
    awkward("closed, 3 occasions, 0.1 unseen", [3], CLOSED_CONSTANT, "histories", N=100, p=0.9),
    awkward("4 periods of 8", [8] * 4, Model(), N=1000, p=0.02),
    awkward("6 periods of 4", [4] * 6, Model(), N=2000, p=0.04),
    awkward("p varies tenfold", [3] * 4, Model("none"), N=1000, p=[0.02, 0.2, 0.05] * 4),
    awkward("heavy emigration", [3] * 5, MARKOV, N=400, p=0.15, alpha=0.8, beta=0.2),
    awkward("no emigration, fitted as Markovian", [2] * 5, MARKOV, N=400, p=0.25, alpha=0.0),
    awkward("low survival", [3] * 5, Model("none"), N=500, p=0.12, phi=0.3),
    awkward("no deaths, no recruits", [2] * 5, Model("none"), N=200, p=0.15, phi=1.0, gamma=[1, 0, 0, 0, 0]),
    awkward("no recruits", [2] * 5, Model("none"), N=300, p=0.2, gamma=[1, 0, 0, 0, 0]),
    awkward("no deaths", [2] * 5, Model("none"), N=300, p=0.15, phi=1.0),
    awkward("entry over 30 periods", [1] * 30, STEADY, "histories", N=200, p=0.12),
    awkward("entry mostly at the start", [1] * 20, STEADY, "histories", N=200, p=0.12, gamma=EARLY),
    awkward("survival in days", Design([2] * 6, [30] * 5), Model("none"), N=300, p=0.15, phi=0.995),
    awkward("survival in years", Design([2] * 6, [1 / 12] * 5), Model("none"), N=300, p=0.15, phi=0.15),
    awkward("a skipped period", [2, 2, 0, 2, 2], MARKOV, identified=False, N=400, p=0.25),
    awkward("half released unmarked", [3] * 4, STEADY, N=500, p=0.15, marking=0.5),
    awkward("a fifth lost", [3] * 4, STEADY, N=500, p=0.15, loss=0.2),
    awkward(
        "open periods",
        [4] * 4,
        replace(STEADY, open_periods=True, arrival=C),
        N=500,
        p=0.25,
        arrival=0.5,
        stay=0.8,
    ),
    awkward(
        "two groups", [3] * 4, replace(STEADY, p="~ group"), N={"a": 60, "b": 400}, p={"a": 0.4, "b": 0.08}
    ),
    awkward("single occasions, Markovian", [1] * 8, MARKOV, "histories", N=3000, p=0.6, beta=0.2),
    # With alpha + beta near 1 emigration is all but random, and single occasions take it for a lower p.
    awkward("single occasions, nearly random", [1] * 8, MARKOV, "histories", False, N=1000, p=0.4),
    awkward("single occasions, nearly random, batches", [1] * 8, MARKOV, "batch", False, N=1000, p=0.4),
    awkward(
        "single occasions, random",
        [1] * 6,
        Model("random", p=C, phi=C, alpha=C),
        "batch",
        False,
        N=1000,
        p=0.4,
    ),
    awkward("Jolly-Seber", [1] * 6, Model("none"), "histories", False, N=800, p=0.3),
    awkward("accuracy 0.995", [6], GHOSTS, "histories", N=200, p=0.3, accuracy=0.995),
    awkward("accuracy 1, all seen", [6], GHOSTS, "histories", N=60, p=0.6, accuracy=1.0),
    awkward("accuracy 0.7", [6], GHOSTS, "histories", N=200, p=0.4, accuracy=0.7),
    awkward("accuracy 0.9, p 0.15", [5], GHOSTS, "histories", N=500, p=0.15, accuracy=0.9),
    awkward(
        "ghosts among 26",
        [3, 4, 2],
        replace(MARKOV, p="time", misidentification=True),
        "histories",
        N=26,
        p=0.7,
        accuracy=0.9,
    ),
]
TWO_CLASSES = {"share": 0.3, "p": [0.5, 0.1]}
# Each effect: a design, its model and values, and N for batch counts and for histories.
EFFECTS = {
    "two classes, closed": ([8], replace(CLOSED, mixtures=2, p="~ mixture"), TWO_CLASSES, 5000, 300),
    "two classes, Markovian": ([4] * 6, replace(MARKOV, mixtures=2, p="~ mixture"), TWO_CLASSES, 5000, 500),
    "two classes, p by time": (
        [3] * 5,
        replace(STEADY, mixtures=2, p="~ mixture + time"),
        TWO_CLASSES,
        20_000,
        500,
    ),
    "classes in survival": (
        [3] * 5,
        replace(STEADY, mixtures=2, phi="~ mixture"),
        {"share": 0.5, "phi": [0.9, 0.4], "p": 0.3},
        3000,
        400,
    ),
    "normal effect": ([8], replace(CLOSED_CONSTANT, mixtures="normal"), {"p": 0.25, "p_sd": 0.8}, 5000, 300),
    "permanent response": ([6], replace(CLOSED, p="~ recapture"), {"p": [0.2, 0.4]}, 1000, 200),
    "response in the period": (
        [3] * 5,
        replace(MARKOV, p="~ recapture_in_period"),
        {"p": [0.2, 0.4]},
        3000,
        400,
    ),
    "transients": ([3] * 5, replace(STEADY, phi="~ newly_marked"), {"phi": [0.9, 0.5], "p": 0.3}, 1000, 300),
    "transients, Markovian": (
        [3] * 5,
        replace(MARKOV, phi="~ newly_marked"),
        {"phi": [0.9, 0.5], "p": 0.3},
        3000,
        500,
    ),
}
DIFFERING = [
    Cell(f"animals that differ: {name}, {kind}", design, model, VALUES | values | {"N": size}, kind)
    for name, (design, model, values, *sizes) in EFFECTS.items()
    for kind, size in zip(("batch", "histories"), sizes)
]
MARKS = [
    Cell(
        "marks: lost",
        [3] * 4,
        replace(STEADY, retention=0.8),
        VALUES | {"N": 1000, "p": 0.25},
    ),
    Cell(
        "marks: misread",
        [3] * 4,
        replace(STEADY, misidentification=True),
        VALUES | {"N": 600, "p": 0.2, "accuracy": 0.9},
    ),
    Cell("marks: none, by removal", [4], CLOSED_CONSTANT, {"N": 300, "p": 0.3, "loss": 1.0}),
    Cell("marks: none, by slow removal", [4], CLOSED_CONSTANT, {"N": 300, "p": 0.12, "loss": 1.0}),
    Cell(
        "marks: introduced animals",
        [1] * 12,
        replace(STEADY, gamma=C),
        VALUES | {"N": 20_000, "p": 0.01},
        options={"protocol": Protocol("none", introduced={1: 1000, 5: 1000}, removal=True)},
    ),
]
# Each: a design, the formula of p, and the values besides the covariate, which is standard normal.
GIVEN_SEEN = {
    "no covariate": ([5], "time", {"N": 200, "p": 0.15}),
    "N 60": ([6], "~ x", {"N": 60, "p": 0.3, "p: x": 0.7}),
    "nearly all seen": ([6], "~ x", {"N": 100, "p": 0.55, "p: x": 0.4}),
    "p by time": ([6], "~ time + x", {"N": 400, "p": 0.2, "p: x": 0.7}),
    "rare capture": ([20], "~ time + x", {"N": 500, "p": 0.03, "p: x": 0.5}),
    "a strong effect": ([6], "~ x", {"N": 400, "p": 0.2, "p: x": 1.5}),
    "permanent response": ([6], "~ recapture + x", {"N": 300, "p": [0.3, 0.5], "p: x": 0.5}),
    "two groups": ([6], "~ group + x", {"N": {"a": 80, "b": 300}, "p": {"a": 0.4, "b": 0.15}, "p: x": 0.5}),
    "emigration": ([3] * 3, "~ x", VALUES | {"N": 300, "p": 0.2, "p: x": 0.5}),
    "two classes": ([8], "~ mixture + x", TWO_CLASSES | {"N": 500, "p: x": 0.4}),
}
HUGGINS = [
    Cell(
        f"Huggins: {name}",
        design,
        Model("random", closed=True, alpha=C, p=p, mixtures=1 + ("mixture" in p)),
        truth | ({"x": "normal(0, 1)"} if "p: x" in truth else {}),
        "histories",
        options={"conditional": "seen"},
    )
    for name, (design, p, truth) in GIVEN_SEEN.items()
]
CELLS = [
    *crossed("batches", "batch", [2] * 5, SIZES),
    *crossed("totals", "pooled", [3] * 5, SIZES),
    *crossed("histories", "histories", [2] * 5, SIZES),
    *crossed("ghosts", "histories", [3] * 3, [(40, 0.7), (300, 0.35), (5000, 0.25)], accuracy=0.9),
    *crossed(
        "two marks", "two-mark", [2] * 3, [(30, 0.8), (100, 0.3), (2000, 0.08)], both_marks=0.3, linked=0.3
    ),
    *AWKWARD,
    *DIFFERING,
    *HUGGINS,
    *MARKS,
]
