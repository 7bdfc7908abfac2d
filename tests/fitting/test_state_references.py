"""Published data with states, ages or strata, against the results of marked 1.2.8, MARK and SPAS 2026.4.1.

marked and SPAS were run outside the project, and MARK's figures were read from its public output.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import gammaln
from scipy.stats import chi2_contingency

import lmte
from lmte import Design, Model

pytestmark = pytest.mark.filterwarnings("ignore:The file does not group")


def assert_matches(table, expected):
    for name, (estimate, se) in expected.items():
        assert table.estimate[name] == pytest.approx(estimate, abs=1e-5), name
        assert se is None or table.se[name] == pytest.approx(se, rel=1e-3), name


def frequencies(path):
    return pd.read_csv(path, dtype={"ch": str})


def without_coefficient(fit, data, table, n_states):
    """Return -2 log L as marked gives it, without the multinomial coefficient.

    The coefficient is found at values that make every record after a first capture equally likely.
    """
    even = {"phi": 1.0, "p": n_states / (n_states + 1), "psi": 1 / n_states}
    n_records = table.freq @ (table.ch.str.lstrip("0").str.len() - 1)
    coefficient = lmte.loglik(data, fit.model, even, conditional=True) + n_records * np.log(n_states + 1)
    return -2 * (fit.loglik - coefficient)


def test_geese_move_between_regions_as_in_marked(public_data):
    path = public_data / "states" / "geese.csv"
    data, model = lmte.read(path, kind="multistate"), Model("none", phi="~ state", p="constant")
    fit = lmte.fit(data, model, penalty=None, conditional=True, ci="wald")
    expected = {
        "phi['1']": (0.672681, 0.006887),
        "phi['2']": (0.683378, None),
        "phi['3']": (0.638070, None),
        "p": (0.416745, None),
        "psi['1','2']": (0.240860, 0.006723),
        "psi['1','3']": (0.005339, None),
        "psi['2','1']": (0.117769, None),
        "psi['2','3']": (0.022009, None),
        "psi['3','1']": (0.054693, None),
        "psi['3','2']": (0.278576, None),
    }
    assert_matches(fit.estimates, expected)
    assert without_coefficient(fit, data, frequencies(path), 3) == pytest.approx(73743.05799, abs=1e-4)


def test_hoopoes_survive_by_age_as_in_marked(public_data):
    table = frequencies(public_data / "states" / "hoopoe.csv")
    ages = (table.age_at_marking == "adult").astype(int)
    data = lmte.Histories(table.ch, [1] * 16, table.freq, labels={"initial_age": ages})
    model = Model("none", phi="~ I(age >= 1)", p="constant", max_age=1)
    fit = lmte.fit(data, model, penalty=None, conditional=True, ci="wald")
    older = dict.fromkeys(["phi[tsm1,'0']", "phi[tsm0,'1']", "phi[tsm1,'1']"], (0.389796, 0.015585))
    assert_matches(fit.estimates, older | {"phi[tsm0,'0']": (0.113508, 0.007026), "p": (0.708511, None)})
    assert without_coefficient(fit, data, table, 1) == pytest.approx(3680.34384, abs=1e-4)


def test_expected_frequencies_give_the_multistate_jolly_seber_values_of_mark(public_data):
    """The frequencies are not whole, so they are scaled until rounding them changes little."""
    table, scale = frequencies(public_data / "states" / "msjs3_expected.csv"), 10_000
    data = lmte.Histories(table.ch, Design([1] * 4, states="EFG"), (table.freq * scale).round())
    model = Model("none", phi="constant", p="constant", entry_state="time")
    fit = lmte.fit(data, model, penalty=None, ci="wald")
    psi = {"E": (0.5, 0.3, 0.2), "F": (0.3, 0.5, 0.2), "G": (0.3, 0.2, 0.5)}
    expected = {f"psi[{a},{b}]": (x, None) for a in psi for b, x in zip("EFG", psi[a])}
    assert_matches(fit.estimates, expected | {"phi": (0.9, None), "p": (0.6, None)})
    assert fit.estimates.estimate["N"] / scale == pytest.approx(1200, abs=0.05)
    alive = fit.abundance_by_state["alive"].unstack() / scale
    assert alive["E"].tolist() == pytest.approx([180.0, 249.6, 377.2, 422.2], abs=0.05)
    assert alive["G"].tolist() == pytest.approx([60.0, 121.0, 194.2, 248.6], abs=0.05)


@pytest.fixture
def conne(public_data):
    return lmte.read(public_data / "runs" / "conne1992.csv")


@pytest.fixture
def conne_table(public_data):
    """Return the recoveries, the marked never recovered and the unmarked catch, read without lmte."""
    table = pd.read_csv(public_data / "runs" / "conne1992.csv", index_col=0).to_numpy()
    return table[:-1, :-1], table[:-1, -1], table[-1, :-1]


def assert_near_spas(fit, estimate, se):
    """SPAS gives the moment estimate of N, which is a little above the multinomial one."""
    assert fit.converged
    assert fit.estimates.estimate["N"] == pytest.approx(estimate, abs=0.01 * se)
    assert fit.estimates.se["N"] == pytest.approx(se, rel=1e-3)


def test_darrochs_estimate_is_within_a_hundredth_of_a_standard_error_of_spas(conne):
    fit = lmte.fit(conne, penalty=None, ci="wald")
    assert_near_spas(fit, 71126.5, 2245.7)
    weeks = fit.abundance_by_state.loc[1]
    errors = (weeks["alive"] - [25186, 37634, 6193, 1052, 822, 238]) / weeks["alive_se"]
    assert errors.tolist() == pytest.approx([0] * 6, abs=0.01)


def test_the_pooled_estimate_maximises_the_multinomial_likelihood_and_is_near_spas(conne, conne_table):
    both, first_only, second_only = (counts.sum() for counts in conne_table)
    seen, catches = both + first_only + second_only, np.array([both + first_only, both + second_only])

    def minus_profile(size):
        p = catches / size
        binomials = catches @ np.log(p) + (size - catches) @ np.log1p(-p)
        return gammaln(size - seen + 1) - gammaln(size + 1) - binomials

    best = minimize_scalar(minus_profile, bounds=(60_000, 90_000), method="bounded")
    fit = lmte.fit(conne.pool("all", "all"), penalty=None, ci="wald")
    # The profile is so flat that rounding error hides its maximum within about 0.05.
    assert fit.estimates.estimate["N"] == pytest.approx(best.x, abs=0.1)
    assert_near_spas(fit, 72009.7, 1972.5)


def test_the_tests_of_pooling_are_pearsons(conne, conne_table):
    """SPAS gives 320.8 on 4 df for equal proportions, where Pearson's statistic is 321.1 on 5."""
    recovered, never, unmarked = conne_table
    found = conne.pooling_tests()
    for name, table in {
        "equal proportions": [recovered.sum(axis=0), unmarked],
        "complete mixing": [recovered.sum(axis=1), never],
    }.items():
        pearson = chi2_contingency(table, correction=False)
        expected = [pearson.statistic, pearson.dof, pearson.pvalue]
        np.testing.assert_allclose(found.loc[name], expected, rtol=1e-10)


@pytest.mark.parametrize("penalty", [None, "auto"])
@pytest.mark.parametrize("name", ["conne1991", "harrison2011"])
def test_a_run_with_too_few_recoveries_warns_about_n(public_data, name, penalty):
    """SPAS prints 66,971 (3,496) for the Conne, where the data set no upper limit to N, and 78,159
    (14,676) for the Harrison, with two probabilities at 1.
    """
    data = lmte.read(public_data / "runs" / f"{name}.csv")
    with pytest.warns(lmte.EstimabilityWarning, match=r"\bN\b"):
        lmte.fit(data, penalty=penalty)


@pytest.mark.parametrize("penalty", [None, "auto"])
def test_a_run_with_enough_recoveries_gives_no_warning(conne, penalty):
    with warnings.catch_warnings():
        warnings.simplefilter("error", lmte.EstimabilityWarning)
        assert lmte.fit(conne, penalty=penalty).converged
