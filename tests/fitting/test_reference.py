"""Agreement with results computed outside the project; tests/reference/README.md gives their origin."""

import json

import numpy as np
import pytest
from scipy.special import expit

import lmte
from support import REFERENCE, TRUTH

# Parameters, objective, and N with its interval, from an independent implementation.
MANTELLA = {
    "markov alpha(t) beta(t)": (25, 136.1071, 5488.9, 4818, 6375),
    "markov alpha(c) beta(t)": (22, 140.8394, 5128.2, 4795, 5515),
    "random alpha(t)": (21, 165.6055, 5619.9, 4820, 6726),
    "markov alpha(t) beta(c)": (23, 189.6821, 5318.8, 4997, 5686),
    "markov alpha(c) beta(c)": (19, 205.1567, 5113.7, 4841, 5422),
    "no emigration": (17, 302.0254, 5554.6, 5114, 6076),
}
ENDS = ["estimate", "lower", "upper"]


@pytest.mark.parametrize("engine", ["auto", "sparse"])
@pytest.mark.parametrize("name", ["tmb-paper-design", "tmb-zero-counts"])
def test_the_authors_tmb_template(name, engine):
    reference = json.loads((REFERENCE / f"{name}.json").read_text())
    data = lmte.BatchCounts.from_vector(reference["y"], lmte.Design(reference["occasions"]))
    fit = lmte.fit(data, engine=engine, ci="wald")
    assert lmte.fit(data).estimates.estimate.to_dict() == pytest.approx(
        fit.estimates.estimate.to_dict(), abs=0.01
    )
    assert fit.converged
    assert fit.n_params == reference["n_params"]
    assert fit.objective == pytest.approx(reference["objective"], abs=0.01)
    for parameter, expected in reference["estimate_lower_upper"].items():
        if parameter == "N":
            found = fit.estimates.loc["N", ENDS].to_numpy()
            assert (np.abs(found / expected - 1) < [0.001, 0.01, 0.01]).all()
        else:
            conditional_entry = parameter.startswith("gamma*")
            found = (
                expit(fit.coefficients.loc[f"logit {parameter}", ENDS])
                if conditional_entry
                else fit.estimates.loc[parameter, ENDS]
            )
            assert (np.abs(found - expected) < [0.002, 0.01, 0.01]).all(), parameter


def test_mantella_ranking(mantella_ranking):
    assert list(mantella_ranking.table.index) == list(MANTELLA)
    for name, (parameters, objective, *size) in MANTELLA.items():
        fit = lmte.fit(mantella_ranking.best.data, mantella_ranking.fits[name].model, ci="wald")
        assert mantella_ranking.fits[name].estimates.estimate.equals(fit.estimates.estimate)
        assert fit.converged
        assert fit.n_params == parameters
        assert fit.objective == pytest.approx(objective, abs=0.01)
        assert (np.abs(fit.estimates.loc["N", ENDS] / size - 1) < [0.001, 0.01, 0.01]).all()


def test_mantella_emigration(mantella_ranking):
    best, second = (fit.estimates.estimate for fit in list(mantella_ranking.fits.values())[:2])
    names = ["alpha[1]", "alpha[2]", "alpha[3]", "alpha[4]", "beta[2]", "beta[3]", "beta[4]"]
    np.testing.assert_allclose(best[names], [0.851, 0.787, 0.902, 0.735, 0.009, 0.509, 0.283], atol=0.002)
    np.testing.assert_allclose(
        second[["alpha", *names[4:], "beta[5]"]], [0.816, 0.008, 0.525, 0.251, 0.386], atol=0.002
    )


def test_the_papers_parameter_counts():
    data = lmte.simulate([3, 3, 3, 4, 4, 4], lmte.Model(), TRUTH)
    counts = lmte.compare(data, starts=1).table.n_params
    assert [counts[name] for name in MANTELLA] == [40, 37, 36, 38, 34, 32]
