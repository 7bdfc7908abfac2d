"""Model sets, predictions, dynamics, tests of assumptions and posteriors on the command line."""

import json
import shlex
from pathlib import Path

import pandas as pd
import pytest

import lmte
from lmte.cli import main
from support import constant_model

RAIN = [0, 14, 3, 20]
DATA = f"voles.csv --occasions 3,3,3,3 --covariate rain={','.join(map(str, RAIN))}"
MODEL = "--emigration none --p constant --gamma constant"


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design = lmte.Design([3] * 4, covariates={"rain": RAIN})
    data = lmte.simulate(
        design, lmte.Model("none"), {"N": 200, "p": 0.4, "phi": [0.9, 0.5, 0.8]}, "histories"
    )
    lmte.write_csv(data.to_frame(), "voles.csv")
    return data


@pytest.fixture
def run(data, capsys):
    def run(command, expected=0):
        status, printed = main(shlex.split(command)), capsys.readouterr()
        assert status == expected, printed.err
        return json.loads(printed.out) if "--json" in command else printed.out + printed.err

    return run


def assert_same(rows, table):
    pd.testing.assert_frame_equal(
        pd.DataFrame(rows).select_dtypes(float), table.reset_index().select_dtypes(float)
    )


def test_assumptions(run, data):
    assert_same(run(f"assumptions {DATA} --json")["assumptions"], lmte.assumptions(data))
    assert "closure" in run(f"assumptions {DATA} --csv tests.csv") and len(pd.read_csv("tests.csv")) == 7
    assert "known animals" in run("assumptions --example mantella", 2)


def test_a_fit(run, data):
    command = (
        f"fit {DATA} {MODEL} --phi '~ rain' --predict 'phi; rain=0,10' --predict 'phi; rain' --histories"
    )
    document, fit = run(f"{command} --json"), lmte.fit(data, constant_model("none", phi="~ rain"))
    assert_same(document["predictions"][0]["rows"], fit.predict("phi", rain=[0, 10]))
    assert len(document["predictions"][1]["rows"]) == 50 and document["aicc"] == pytest.approx(fit.aicc)
    assert_same(document["histories"], fit.predict_histories())
    assert_same(document["assumptions"], lmte.assumptions(data))
    assert [row["present"] for row in document["dynamics"]] == pytest.approx(fit.dynamics.present.tolist())
    printed, page = run(f"{command} --dynamics --report page.html"), Path("page.html").read_text("utf-8")
    for part in ("Predicted phi", "Dynamics", "Histories", f"{fit.dynamics.growth[1]:.2f} ("):
        assert part in printed and part in page


def test_a_model_set(run, data):
    command = f"compare {DATA} {MODEL} --vary 'phi=constant; ~ rain; ~ wind' --criterion AICc"
    document = run(f"{command} --vary open-periods=no --sample-size 90 --predict 'phi; rain=5' --json", 1)
    fits = [lmte.fit(data, constant_model("none", phi=phi)) for phi in ("constant", "~ rain")]
    ranking = lmte.compare(fits, criterion="aicc", sample_size=90)
    assert (document["criterion"], document["sample_size"]) == ("AICc", 90)
    assert_same(document["ranking"], ranking.table)
    assert_same(document["effects"], ranking.effects)
    assert_same(document["predictions"][0]["rows"], ranking.average().predict("phi", rain=5))
    assert [row["model"] for row in document["failures"]] == ["phi(wind)"]
    printed = run(f"{command} --report page.html", 1)
    for text in (" ".join(printed.split()), Path("page.html").read_text("utf-8")):
        assert "phi(wind) could not be fitted" in text and f"sample size of AICc is {data.n_marked}" in text


@pytest.mark.filterwarnings("ignore::lmte.ConvergenceWarning")
def test_a_posterior(run, data):
    pytest.importorskip("nutpie")
    command = (
        f"fit {DATA} {MODEL} --phi constant --sample --draws 50 --chains 2 --tune 50 --seed 3 --workers 1"
    )
    found = run(f"{command} --prior 'phi=beta(8, 2)' --json --draws-csv draws.csv --report page.html", 1)
    fit = lmte.fit(lmte.read("voles.csv", [3] * 4), constant_model("none"))
    posterior = fit.sample(50, 2, 3, priors={"phi": "beta(8, 2)"}, tune=50, workers=1)
    assert_same(found["posterior"]["estimates"], posterior.estimates.join(posterior.diagnostics))
    assert found["posterior"]["priors"] == {"N": "1/N", "phi": "beta(8, 2)"}
    assert pd.read_csv("draws.csv")["N"].tolist() == posterior.draws["N"].tolist()
    opening = Path("page.html").read_text("utf-8").split("<h2>")[0]
    assert (
        "to {upper:.0f})".format(**posterior.estimates.loc["N"]) in opening and "too few effective" in opening
    )
    assert "Add --sample" in run(f"fit {DATA} --prior phi=uniform", 2)
    assert "would overwrite the input" in run(f"{command} --draws-csv voles.csv", 2)
