"""Published data, against other programs' results. tests/reference/README.md gives their origin."""

import numpy as np
import pytest

import lmte
from lmte import Design, Model
from support import constant_model

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (first row|file does not group|occasions|file is not)|Codes above"
)


def assert_matches(table, expected):
    for name, (estimate, se) in expected.items():
        assert table.estimate[name] == pytest.approx(estimate, rel=5e-4), name
        assert se is None or table.se[name] == pytest.approx(se, rel=0.01), name


@pytest.mark.parametrize(
    ("gamma", "conditional", "expected"),
    [
        ("time", False, {"phi": (0.559749, 0.025091), "p": (0.906887, 0.028133), "N": (309.024, 6.475)}),
        ("constant", False, {"phi": (0.559285, None), "p": (0.908166, None), "N": (309.174, 6.517)}),
        ("time", True, {"phi": (0.560243, 0.025133), "p": (0.902583, 0.028589)}),
    ],
)
def test_dipper_as_in_opencr(public_data, gamma, conditional, expected):
    data = lmte.read(public_data / "dipper.csv")
    fit = lmte.fit(data, constant_model("none", gamma=gamma), penalty=None, conditional=conditional)
    assert_matches(fit.estimates, expected)


def test_hare_as_in_rcapture(public_data):
    fit = lmte.fit(lmte.read(public_data / "hare.csv", [6]), Model(closed=True, p="constant"), penalty=None)
    assert_matches(fit.estimates, {"N": (74.702, None)})
    profile = fit.profile("N")
    assert (profile.lower, profile.upper) == pytest.approx((69.47, 82.99), abs=0.01)


def test_cottontails_as_in_mark(public_data):
    data = lmte.read(public_data / "edwards_eberhardt.csv", [18])
    fit = lmte.fit(data, Model(closed=True, p="constant"), penalty=None)
    assert_matches(fit.estimates, {"N": (96.26, None)})
    assert_matches(fit.coefficients, {"logit p": (-2.416076, 0.11717)})


def test_robust_design_within_one_of_marks_standard_errors(public_data):
    data = lmte.read(public_data / "robust.inp", [2, 2, 4, 5, 2])
    fit = lmte.fit(data, constant_model(gamma="time"), penalty=None)
    found = fit.estimates
    for name, (estimate, se) in {
        "phi": (0.8308, 0.0083),
        "alpha": (0.1336, 0.0109),
        "beta": (1 - 0.1247, 0.0513),
    }.items():
        assert abs(found.estimate[name] - estimate) < se, name
    assert abs(found.estimate["p"] - 0.6064) < found.se["p"]
    assert fit.converged and fit.estimability.boundary.filter(like="gamma").any()


@pytest.fixture
def loach(public_data):
    return lmte.read(public_data / "weatherloach_raw.csv")


def test_loach_exact_as_in_extbatchmarking(loach):
    options = {"method": "exact", "conditional": True}
    values = {"phi": 0.5, "p": 1 / (1 + np.e)}
    assert lmte.loglik(loach, Model("none"), values, **options) == pytest.approx(-132.3348557, abs=1e-6)
    constant = lmte.fit(loach, constant_model("none"), penalty=None, **options)
    assert constant.loglik == pytest.approx(-124.9841861, abs=1e-6)
    assert_matches(constant.estimates, {"phi": (0.604186, 0.026076), "p": (0.196394, 0.020627)})
    by_time = lmte.fit(loach, constant_model("none", p="time"), penalty=None, **options)
    assert by_time.loglik == pytest.approx(-97.288967, abs=1e-6)
    assert_matches(by_time.estimates, {"phi": (0.6270, 0.0297)})


def test_loach_by_saddlepoint(loach):
    assert loach.marked[:3].tolist() == [280, 139, 115] and loach.unmarked[:3].tolist() == [26, 48, 24]
    marked_only = lmte.fit(loach, constant_model("none"), penalty=None, conditional=True)
    shift = (marked_only.estimates.estimate - [0.604186, 0.196394]) / [0.026076, 0.020627]
    assert (np.abs(shift) < 0.5).all()
    np.testing.assert_allclose(marked_only.approximation_error()["shift"], shift, atol=0.002)
    everything = lmte.fit(loach, constant_model("none", gamma="time"))
    assert everything.converged and everything.estimates.lower["N"] > loach.n_marked


def test_bobcat(public_data):
    fit = lmte.fit(lmte.read(public_data / "bobcat.csv", [8]), Model(closed=True, p="constant"), penalty=None)
    found = fit.estimates.estimate
    assert found["N"] == pytest.approx(34.56, rel=1e-3) and 28 < found["N"] < 48
    np.testing.assert_allclose(
        found[["p", "first_only", "second_only"]], [0.2332, 0.4650, 0.4650], atol=0.002
    )


@pytest.mark.parametrize(
    ("name", "design", "animals", "model"),
    [
        ("dipper.csv", None, 294, Model("none", phi="~ sex", p="constant")),
        ("edwards_eberhardt.csv", [18], 76, Model(closed=True)),
        ("robust.inp", [2, 2, 4, 5, 2], 991, Model()),
        ("rd_simple1.inp", [3] * 4, 957, Model()),
        ("hare.csv", [6], 68, Model(closed=True)),
        ("mvole.csv", [5] * 6, 171, Model()),
        ("microtus_rd_males.csv", Design([5] * 6, np.array([35, 28, 35, 28, 34]) / 30), 180, Model()),
        ("rbvole.csv", [3] * 6, 560, Model()),
        ("fieldvole_rd.csv", [3, 5, 4, 5], 158, Model(p="~ sex + period")),
        ("duck.csv", None, 896, Model("none")),
        ("bunting.csv", None, 1681, Model("none")),
        ("bobcat.csv", [8], 46, Model(closed=True)),
    ],
)
def test_every_data_set_fits_with_default_settings(public_data, name, design, animals, model):
    data = lmte.read(public_data / name, design)
    fit = lmte.fit(data, model)
    assert data.n_marked == animals and fit.converged
    assert np.isfinite(fit.estimates.to_numpy()).all()


def mark_file(public_data, name):
    return next(path for path in (public_data / "inp").iterdir() if path.stem == name)


@pytest.mark.parametrize(
    ("name", "occasions", "animals", "losses"),
    [
        ("dipper", 7, [141, 153], 0),
        ("edwardsandeberhardt", 18, [76], 0),
        ("capsid", 13, [1189], 7),
        ("chase", 8, [191, 196], 72),
        ("huggins", 7, [199, 195], 0),
        ("multi_group", 5, [1400] * 4, 0),
        ("indcov1", 8, [3499], 0),
        ("MSJS", 10, [7239], 0),
    ],
)
@pytest.mark.filterwarnings("ignore:The .* column")
def test_mark_files(public_data, name, occasions, animals, losses):
    data = lmte.read(mark_file(public_data, name))
    samples = list(data.values()) if isinstance(data, lmte.Groups) else [data]
    assert data.design.n_occasions == occasions and [sample.n_marked for sample in samples] == animals
    assert sum(sample.counts[sample.lost].sum() for sample in samples) == losses


@pytest.mark.parametrize(
    ("name", "reason"),
    [("blckduck", "live-dead pairs"), ("brownadt", "recovery matrix")],
)
def test_mark_files_of_other_models_are_refused(public_data, name, reason):
    with pytest.raises(lmte.DataError, match=reason):
        lmte.read(mark_file(public_data, name))
