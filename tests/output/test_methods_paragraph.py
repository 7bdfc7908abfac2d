"""The methods paragraph states the kind of interval that the fit recorded."""

import json
from pathlib import Path

import pytest

import lmte
from lmte.output.methods import methods_paragraph

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
SAVED = Path(__file__).parents[1] / "saved"
CLOSED = lmte.Model(closed=True, emigration="none", p="constant")
WALD = "Intervals are 95% Wald intervals on the logit or log scale"
LOG_NORMAL = f"{WALD}, and for N log-normal in the number never seen (Chao 1987)."
PROFILE = f"{WALD}, and for N from the profile likelihood."


def paragraph_of(fit):
    return methods_paragraph(lmte.compare([fit]))[0]


@pytest.mark.parametrize(
    ("p", "conditional", "sentence"),
    [(0.3, False, f"{WALD}."), (0.3, "seen", LOG_NORMAL), (0.9, False, PROFILE)],
)
def test_the_interval_of_n_is_stated_before_and_after_saving(p, conditional, sentence, tmp_path):
    data = lmte.simulate([5], CLOSED, {"N": 200, "p": p}, "histories")
    fit = lmte.fit(data, CLOSED, conditional=conditional)
    assert fit.estimability.boundary["N"] == (sentence == PROFILE)
    assert sentence in paragraph_of(fit)
    fit.save(tmp_path / "fit.json")
    assert sentence in paragraph_of(lmte.load(tmp_path / "fit.json"))


def test_the_record_decides_and_not_the_limits(tmp_path):
    path = tmp_path / "fit.json"
    lmte.fit(lmte.simulate([5], CLOSED, {"N": 200, "p": 0.3}, "histories"), CLOSED).save(path)
    document = json.loads(path.read_text())
    document["results"]["estimates"]["method"][0] = "profile"
    path.write_text(json.dumps(document))
    assert PROFILE in paragraph_of(lmte.load(path))


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        ("covariate-seen", LOG_NORMAL),
        ("not-converged", PROFILE),  # its N is on the bound
        ("ghosts", PROFILE),
        ("fragile", PROFILE),
        ("removal", f"{WALD}."),
        ("covariate-conditional", f"{WALD}."),
    ],
)
def test_the_interval_is_inferred_for_a_file_of_89fb298(name, sentence):
    path = SAVED / f"89fb298-{name}.json"
    assert "method" not in json.loads(path.read_text())["results"]["estimates"]
    assert sentence in paragraph_of(lmte.load(path))
