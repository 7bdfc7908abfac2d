"""The recipe in docs/architecture.md adds a parameter, a state variable and an event in one file."""

import itertools
import math
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import lmte
from lmte.data.histories import EventHistories
from lmte.model.hmm.state_variables import StateVariable
from support import assert_engines_agree, assert_gradient_matches_differences, assert_recovers, problem_of

PAGE = (Path(__file__).parents[3] / "docs" / "architecture.md").read_text()
RECIPE = re.search(r"```py\n(.*?)```", PAGE, re.DOTALL)[1]
exec(RECIPE, namespace := {"__name__": __name__})
MoultModel, Plumage = namespace["MoultModel"], namespace["Plumage"]
MODEL = MoultModel("none", p="~ plumage", phi="~ plumage")
SURVIVAL, CAPTURE, MOULT = (0.6, 0.85), (0.5, 0.3), 0.35
TRUTH = {"moult": MOULT, "p": dict(zip(Plumage.levels, CAPTURE)), "phi": dict(zip(Plumage.levels, SURVIVAL))}
OCCASIONS = [2, 1, 2]
PERIOD_OF = np.repeat(range(3), OCCASIONS)


def probability(history, conditional):
    """Sum over the periods of entry and of last presence, and over the plumage in each period."""
    found, first = 0.0, next((t for t, code in enumerate(history) if code), -1) if conditional else -1
    for entry, last in itertools.combinations_with_replacement(range(3), 2):
        for plumage in itertools.combinations_with_replacement(range(2), 3):
            begins = PERIOD_OF[first] if conditional else 0
            if conditional and (entry != begins or set(plumage[: entry + 1]) != {history[first] - 1}):
                continue
            life = 1.0 if conditional else (0.6, 0.4)[plumage[0]] / 3
            for k in range(begins, 2):
                life *= 1.0 if plumage[k] else MOULT if plumage[k + 1] else 1 - MOULT
                life *= (
                    SURVIVAL[plumage[k]]
                    if entry <= k < last
                    else 1 - SURVIVAL[plumage[k]]
                    if k == last
                    else 1
                )
            for k, code in list(zip(PERIOD_OF, history))[first + 1 :]:
                p = CAPTURE[plumage[k]] * (entry <= k <= last)
                life *= p * (code == 1 + plumage[k]) if code else 1 - p
            found += life
    return found


@pytest.fixture(scope="module")
def small():
    data = lmte.simulate(OCCASIONS, MODEL, TRUTH | {"N": 80}, "histories")
    assert data.matrix.max() == 2
    return data


def frequencies(data):
    rows, counts = np.unique(data.matrix, axis=0, return_counts=True)
    return dict(zip(map(tuple, rows.tolist()), counts.tolist()))


def test_the_full_likelihood_is_that_of_brute_force(small):
    counts = frequencies(small) | {(0,) * 5: 80 - small.n_marked}
    logs = (n * math.log(probability(history, False)) - math.lgamma(n + 1) for history, n in counts.items())
    assert lmte.loglik(small, MODEL, TRUTH | {"N": 80}) == pytest.approx(
        math.lgamma(81) + sum(logs), abs=1e-9
    )


def test_a_first_capture_s_event_decides_where_an_animal_starts(small):
    logs = (
        n * math.log(probability(history, True)) - math.lgamma(n + 1)
        for history, n in frequencies(small).items()
    )
    expected = sum(logs) + sum(math.lgamma(n + 1) for n in small.to_batch().marked)
    assert lmte.loglik(small, MODEL, TRUTH, conditional=True) == pytest.approx(expected, abs=1e-9)
    # A covariate with no effect sends the same data through the forward algorithm by animal.
    weighed = EventHistories(small.matrix, OCCASIONS, labels={"mass": np.linspace(1, 2, small.n_marked)})
    model = MoultModel("none", p="~ plumage", phi="~ plumage", moult="~ mass")
    found = lmte.loglik(weighed, model, TRUTH | {"moult: mass": 0.0}, conditional=True)
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("histories", {}), ("histories", {"conditional": True}), ("batch", {}), ("pooled", {})],
)
def test_the_engines_agree(kind, options):
    data = lmte.simulate(OCCASIONS, MODEL, TRUTH | {"N": 150}, kind)
    assert_engines_agree(data, MODEL, **options)
    assert_gradient_matches_differences(problem_of(data, MODEL, **options))


@pytest.mark.parametrize("conditional", [False, True, "seen"])
def test_a_fit_recovers_the_truth_and_its_bootstrap_does_too(conditional):
    # In an open population Huggins' likelihood starts each period's new animals alike, which moulting breaks.
    model = MoultModel("none", p="~ plumage", closed=True) if conditional == "seen" else MODEL
    data = lmte.simulate(
        [3] * 4, model, TRUTH | {"N": 20_000} | ({"phi": 1} if model.closed else {}), "histories"
    )
    fit = lmte.fit(data, model, conditional=conditional)
    truth = {"moult": MOULT, "p[juvenile]": 0.5, "p[adult]": 0.3}
    truth |= {} if model.closed else {"phi[juvenile]": 0.6, "phi[adult]": 0.85}
    assert_recovers(fit, truth | ({} if conditional is True else {"N": 20_000}))
    assert not fit.confounded and "a juvenile is adult" in fit.summary().lower()
    replicates = fit.bootstrap(2, workers=1).replicates[list(truth)]
    assert ((replicates - fit.estimates.estimate[list(truth)]).abs() < 4 * fit.estimates.se[list(truth)]).all(
        axis=None
    )


@pytest.mark.parametrize("conditional", [False, True])
def test_the_probabilities_of_histories_are_those_of_brute_force(small, conditional):
    fixed = {"moult": MOULT, "gamma[1]": 1 / 3, "gamma[2]": 1 / 3}
    fixed |= {
        f"{family}[{level}]": TRUTH[family][level] for family in ("p", "phi") for level in Plumage.levels
    }
    fit = lmte.fit(
        small, MoultModel("none", p="~ plumage", phi="~ plumage", fixed=fixed), conditional=conditional
    )
    histories = ["10022", "02000", "00110", "20100"]
    expected = [probability(list(map(int, history)), conditional) for history in histories]
    np.testing.assert_allclose(fit.predict_histories(histories).probability, expected, atol=1e-12)


def test_it_works_in_worker_processes(tmp_path):
    calls = f"""
import lmte

model, truth = MoultModel("none", p="constant", phi="~ plumage"), {TRUTH | {"N": 2000, "p": 0.4}}
data, models = lmte.simulate([2] * 4, model, truth, "histories"), [model] * 3 + [MoultModel(moult="time")]
for workers in (1, 2):
    ranking = lmte.compare(data, models, workers=workers)
    study = lmte.study([2] * 4, model, truth, "histories", replicates=4, workers=workers)
    row = study.table.loc["moult"]
    print(len(ranking.fits), int(row["fitted"]), ranking.table.aic.sum(), row["mean"])
"""
    (tmp_path / "moult.py").write_text(RECIPE + calls)
    done = subprocess.run([sys.executable, tmp_path / "moult.py"], capture_output=True, text=True)
    alone, shared = (line.split() for line in done.stdout.splitlines() or [done.stderr])
    assert alone == shared and alone[:2] == ["4", "4"] and float(alone[3]) == pytest.approx(MOULT, abs=0.05)


def test_what_such_a_model_cannot_do_is_refused(small, tmp_path):
    with pytest.raises(lmte.ModelError, match="MoultModel extends lmte.Model"):
        lmte.fit(small, MODEL).save(tmp_path / "fit.json")
    for model in (lmte.Model("none"), MoultModel("none", misidentification=True)):
        with pytest.raises(
            lmte.ModelError, match="have the code 2, but this model knows only the codes 0 to 1"
        ):
            lmte.fit(small, model)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"n_events": 3}, lmte.ModelError, "Several state variables"),
        ({"size": 5000}, lmte.TooLargeError, "30,000 states"),
    ],
)
def test_a_second_variable_cannot_emit_or_make_too_many_states(small, changes, error, words):
    second = type("Second", (StateVariable,), {"name": "second", "is_needed": lambda self: True} | changes)

    @dataclass(frozen=True, repr=False)
    class Both(MoultModel):
        _more_state_variables = (Plumage, second)

    with pytest.raises(error, match=words):
        lmte.fit(small, Both("none"))
