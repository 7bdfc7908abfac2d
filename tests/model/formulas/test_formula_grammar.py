"""Formulas take any column's name, and no unbounded work."""

import json
from pathlib import Path

import pandas as pd
import pytest

import lmte
from lmte import Design, Model
from lmte.model.formulas.design_matrices import formula_basis
from support import VALUES

RAIN = [3.0, 0.5, 8.0, 2.0, 1.0, 4.0]


def fitted(name, formula):
    data = lmte.simulate(Design([2, 2, 2], covariates={name: RAIN}), None, VALUES | {"N": 400})
    return lmte.fit(data, Model(p=formula.format(name), emigration="none"), starts=1)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("class", "~ {0} + I({0}**2)"),
        ("yield", "~ {0} + I({0}**2)"),
        ("area_m²", "~ {0} + I({0}**2)"),
        ("2nd_rain", "~ {0} + I({0}**2)"),
        ("µg", "~ {0} + I({0}**2)"),
        ("scale", "~ {0} + I({0}**2)"),
        ("rain (mm)", "~ `{0}` + I(`{0}`**2)"),
    ],
)
def test_any_name_works_as_a_plain_one(name, formula, tmp_path):
    fit, plain = fitted(name, formula), fitted("rain", "~ rain + I(rain**2)")
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-8)
    assert list(fit.coefficients.index) == [own.replace("rain", name) for own in plain.coefficients.index]
    fit.save(tmp_path / "fit.json")
    assert lmte.load(tmp_path / "fit.json").model == fit.model


def test_a_label_named_class_makes_groups():
    data = lmte.simulate(
        [5], Model(closed=True), {"N": {"a": 80, "b": 90}, "p": 0.4}, "histories", by="class"
    )
    fit = lmte.fit(lmte.read(data.to_frame(), [5]), Model(closed=True, p="~ C(class, contr.treatment('b'))"))
    assert {"p[a]", "p[b]"} <= set(fit.estimates.index)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ (rain+Time)**40", "multiplies out"),
        ("~ (rain+Time)^(40)", "multiplies out"),
        ("~ rain**1000000", "multiplies out"),
        ("~ ((a+b+c+d+e+f+g+h)**4)**4", "multiplies out"),
        ("~ " + "*".join(f"x{n}" for n in range(40)), "multiplies out"),
        ("~ poly(Time, 1000000)", "degree of poly or bs"),
        ("~ poly(Time, degree=999*999)", "degree of poly or bs"),
        ("~ I(2*bs(Time, df=1e6))", "degree of poly or bs"),
        ("~ Time + I(Time^2)", r"Write Time\*\*2"),
        ("~ `a` + I(`open('x')`())", "not allowed"),
    ],
)
def test_what_is_refused(formula, message):
    with pytest.raises(lmte.ModelError, match=message):
        Model(p=formula)


def test_a_saved_fit_cannot_ask_for_more(tmp_path):
    document = json.loads(
        (Path(__file__).parents[2] / "saved" / "format-1-histories.json").read_text("utf-8")
    )
    document["model"]["p"] = "~ (rain+Time)**40"
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(lmte.ModelError, match="multiplies out"):
        lmte.load(tmp_path / "fit.json")


def test_curves_cannot_multiply_into_a_huge_matrix():
    frame = pd.DataFrame({"a": range(6), "b": RAIN, "c": RAIN[::-1]})
    assert len(formula_basis("p", "~ (a+b+c)**2", frame).names) == 6
    with pytest.raises(lmte.TooLargeError, match="columns"):
        formula_basis("p", "~ poly(a, 30):poly(b, 30):poly(c, 30)", frame)
