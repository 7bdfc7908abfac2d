"""A ranking selects and merges its models' warnings by their records, whatever their text."""

import html
from dataclasses import replace

import pytest

import lmte
from lmte.fitting.record.fit_record import details_of
from lmte.fitting.record.warning_records import warning
from lmte.output.ranking_warnings import ranking_warnings


@pytest.fixture
def ranking_with(mantella_fit):
    def rank(warnings_by_model):
        """Rank copies of one fit in the order given, each with its own name and warnings."""
        return lmte.compare(
            [
                replace(
                    mantella_fit,
                    model=replace(mantella_fit.model, name=name),
                    loglik=mantella_fit.loglik - place / 10,
                    _details=replace(details_of(mantella_fit), warnings=tuple(warnings)),
                )
                for place, (name, warnings) in enumerate(warnings_by_model.items())
            ]
        )

    return rank


def test_warnings_with_one_code_are_merged_however_they_open(ranking_with):
    first = warning("wide interval", "N is barely determined.", ["N"])
    second = warning("wide interval", "The interval of N spans a factor of 30.", ["N"])
    ranking = ranking_with({"a": [], "b": [first], "c": [second]})
    assert ranking_warnings(ranking) == ["b: N is barely determined. Likewise: c."]


def test_warnings_that_open_alike_stay_apart_if_their_codes_differ(ranking_with):
    first = warning("wide interval", "The estimate of N is barely determined.", ["N"])
    second = warning("few recaptures", "The estimate of N rests on 3 recaptures.", ["N"])
    ranking = ranking_with({"a": [], "b": [first], "c": [second]})
    assert ranking_warnings(ranking) == [f"b: {first.text}", f"c: {second.text}"]


def test_a_warning_concerns_n_by_its_quantities_and_not_by_its_words(ranking_with):
    of_phi = warning("mostly penalty", "N is sound, but the penalty sets phi[1].", ["phi[1]"])
    of_n = warning("penalty shift", "The penalty moves the total.", ["N"])
    assert ranking_warnings(ranking_with({"a": [], "b": [of_phi], "c": [of_n]})) == [
        "c: The penalty moves the total.",
        "Other models that carry weight have more warnings in their own summaries: b.",
    ]


def test_the_report_keeps_the_warning_of_a_model_whose_name_opens_with_the_best_one(ranking_with, tmp_path):
    of_best = warning("elusive animals", "Many animals are elusive.", ["N"])
    of_other = warning("no upper limit", "N has no upper limit.", ["N"])
    ranking_with({"a": [of_best], "a: b": [of_other]}).report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert f"a: b: {of_other.text}" in page and f"a: {of_best.text}" not in page
