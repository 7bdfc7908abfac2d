"""A saved fit with a value of the wrong type is refused as it loads."""

import copy
import json
from pathlib import Path

import pytest

import lmte

SAVED = sorted((Path(__file__).parents[2] / "saved").glob("*.json"))


def places(value, path=()):
    """Every value, but of a list only the first."""
    yield path, value
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value[:1])):
            yield from places(value[key], (*path, key))


def changed(document, path, value):
    document = copy.deepcopy(document)
    parent = document
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    return document


def wrong_for(value):
    if isinstance(value, bool):
        return ["false", 1.5, None]
    if isinstance(value, int | float):
        return [str(value), [value]]
    if isinstance(value, str):
        return [[value], True]
    return ["text", 7] if isinstance(value, dict | list) else [[], True]


@pytest.mark.parametrize("source", SAVED, ids=lambda path: path.stem)
def test_every_value_of_a_wrong_type_is_refused(source, tmp_path):
    document, loaded = json.loads(source.read_text("utf-8")), []
    for path, value in places(document):
        for wrong in wrong_for(value) if path not in ((), ("written_by",)) else ():
            if path == ("settings", "conditional") and wrong is True:
                continue  # it may be either text or a Boolean
            (tmp_path / "fit.json").write_text(json.dumps(changed(document, path, wrong)))
            try:
                lmte.load(tmp_path / "fit.json")
                loaded.append((path, wrong))
            except lmte.LmteError as error:
                assert str(error).startswith(str(tmp_path))
    assert loaded == []


def test_the_message_names_the_value(tmp_path):
    (tmp_path / "fit.json").write_text(
        SAVED[0].read_text().replace('"converged": true', '"converged": "false"')
    )
    with pytest.raises(lmte.DataError, match="results.converged has 'false', where it needs true or false"):
        lmte.load(tmp_path / "fit.json")


def test_a_table_that_does_not_fit_the_design(tmp_path):
    document = json.loads(SAVED[0].read_text())
    short = {name: column[:-2] for name, column in document["results"]["abundance"].items()}
    (tmp_path / "fit.json").write_text(json.dumps(changed(document, ("results", "abundance"), short)))
    with pytest.raises(lmte.DataError, match="is damaged"):
        lmte.load(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("settings", "centring", "sigma"), 0),
        (("settings", "centring", "weight"), -1),
        (("settings", "centring", "interval"), 0),
        (("results", "test_of_fit", "df"), 0),
        (("results", "free", 0), None),
        (("results", "hessian", 0, 0), "Infinity"),
    ],
)
def test_a_number_that_no_fit_has_is_named(path, value, mantella_fit, tmp_path):
    mantella_fit.save(file := tmp_path / "fit.json")
    file.write_text(json.dumps(changed(json.loads(file.read_text()), path, value)))
    with pytest.raises(lmte.DataError, match=".".join(key for key in path if key != 0)):
        lmte.load(file)
