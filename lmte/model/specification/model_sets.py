"""`models` makes every combination of some options, and `effects_in` says what tells models apart."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from itertools import product
from typing import Any

from lmte.errors import ModelError, TooLargeError
from lmte.model.formulas.design_matrices import formula_terms
from lmte.model.specification.model import (
    FAMILIES,
    Model,
    changes_of,
    families_of,
    is_formula,
    require_choice,
    short_spec,
    spec_of,
    type_of,
    variables_of,
)
from lmte.model.specification.names import split_name
from lmte.model.specification.parameter_types import DATA_FAMILIES

MAX_MODELS = 10_000
_OPTIONS = tuple(entry.name for entry in fields(Model) if entry.name != "name")
# The options that have a meaning only beside another.
_NEEDS = {"nodes": ("mixtures", "normal"), "confusable": ("misidentification", True)}


def models(**options: Any) -> list[Model]:
    """Every combination of the options, for `lmte.compare`.

    Each option is an argument of `Model`, with one value or a list of them. A value counts only in the models
    that have its parameter, so combinations that come to the same model appear once. Combinations that
    contradict themselves are left out, but a value that is in no other is an error. Each model is named by
    the options that vary.
    """
    for name in options:
        require_choice("An option of lmte.models", name, _OPTIONS)
    choices = {name: _listed(name, values) for name, values in options.items()}
    if (count := math.prod(map(len, choices.values()))) > MAX_MODELS:
        raise TooLargeError(
            f"These make {count:,} models, and the limit is {MAX_MODELS:,}. Give fewer values."
        )
    found: dict[object, Model] = {}
    unused = {(name, i): None for name, values in choices.items() for i in range(len(values))}
    mistakes: dict[tuple[str, int], ModelError] = {}
    for positions in product(*(range(len(values)) for values in choices.values())):
        chosen = dict(zip(choices, positions))
        given = {name: choices[name][i] for name, i in chosen.items()}
        try:
            kept = _applicable(given)
            model = Model(**kept)
            if "mixture" in variables_of(model) and model.mixtures in (1, "normal") and "mixtures" in given:
                raise ModelError("A formula names `mixture`, which needs mixtures=2 or more. Add that value.")
        except ModelError as error:
            mistakes = dict.fromkeys(chosen.items(), error) | mistakes
            continue
        found.setdefault(_identity(model), model)
        for name in kept:
            unused.pop((name, chosen[name]), None)
    for name, i in unused:
        # A value that no model could use is a mistake, which Model describes best.
        if (name, i) in mistakes:
            raise mistakes[name, i]
        Model(**{other: values[0] for other, values in choices.items()} | {name: choices[name][i]})
    varying = [name for name, values in choices.items() if len(values) > 1]
    return [replace(model, name=_short_name(model, varying)) for model in found.values()]


def _listed(name: str, values: Any) -> list[Any]:
    """Return the values to try of an option, which may have been given one value or several."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        return [values]
    if not (listed := list(values)):
        raise ModelError(f"{name} has an empty list. Give at least one value, or leave it out.")
    # A list of pairs of marks is one table.
    is_pair = isinstance(listed[0], list | tuple) and isinstance(next(iter(listed[0]), 0), str)
    is_table = name == "confusable" and is_pair
    return [listed] if is_table else listed


def _applicable(given: dict[str, Any]) -> dict[str, Any]:
    """Return the options without those that concern parameters which this combination lacks."""
    optional = {*FAMILIES, "fixed", *_NEEDS} - {"p", "phi_away", "retention"}
    bare = {name: value for name, value in given.items() if name not in optional}
    # Only the switches matter here, so stand-ins replace the formulas.
    bare |= {"p": "~ mixture", "phi_away": None if given.get("phi_away") is None else "constant"}
    present = {"N", *families_of(Model(**bare), DATA_FAMILIES)}
    # A value that itself switches its family off applies too.
    switched_off = {name for name in ("phi_away", "retention") if given.get(name) == getattr(Model(), name)}
    kept = {name: given[name] for name in given if name not in FAMILIES or name in present | switched_off}
    for name, (switch, value) in _NEEDS.items():
        if given.get(switch) != value:
            kept.pop(name, None)
    if isinstance(fixed := given.get("fixed"), Mapping):
        absent = set(FAMILIES) - present
        kept["fixed"] = {name: value for name, value in fixed.items() if split_name(name)[0] not in absent}
    return kept


def terms_of(model: Model, family: str) -> frozenset[str]:
    """Return what a family varies with, spelt alike whether it was a keyword or a formula."""
    spec = spec_of(model, family)
    if isinstance(spec, float):
        return frozenset({f"fixed at {spec:g}"})
    terms = formula_terms(spec) ^ {"1"} if is_formula(spec) else frozenset({spec}) - {"constant", "auto"}
    terms = frozenset("no intercept" if term == "1" else term for term in terms)
    once_a_period = type_of(model, family).by_interval or family == "gamma"
    return frozenset("time" if term == "period" and once_a_period else term for term in terms)


def _identity(model: Model) -> object:
    """Return a key that is equal for models that differ only in spelling."""
    families = families_of(model, DATA_FAMILIES)
    switches = [getattr(model, name) for name in _OPTIONS if name not in FAMILIES]
    # A formula gives shares another link than a keyword does.
    simplexes = [family for family in families if type_of(model, family).is_simplex]
    formulas = [family for family in simplexes if is_formula(spec_of(model, family))]
    return *switches, *formulas, *((family, terms_of(model, family)) for family in families)


def effects_in(model: Model) -> set[str]:
    """Return a model's effects, such as "phi: rain" and "emigration: markov"."""
    effects = {f"emigration: {model.emigration}"}
    for name, value in changes_of(model).items():
        if name not in (*FAMILIES, "emigration", "fixed", "name", "nodes"):
            effects.add(name if value is True else f"{name}: {_spelt(name, getattr(model, name))}")
    effects |= {f"{name} = {value:g}" for name, value in model.fixed}
    for family in families_of(model, DATA_FAMILIES):
        effects |= {f"{family}: {term}" for term in terms_of(model, family)}
    return effects | ({"phi_away", "retention"} & set(families_of(model)))


def _short_name(model: Model, varying: list[str]) -> str | None:
    """Return a name made of the `varying` options alone."""
    parts, families = [], families_of(model, DATA_FAMILIES)
    for name in varying:
        value = getattr(model, name)
        if name in FAMILIES:
            if name in families:
                parts.append(f"{name}({short_spec(spec_of(model, name)).lstrip('~').replace(' ', '')})")
        elif name == "emigration":
            parts.append("no emigration" if value == "none" else value)
        elif name == "fixed":
            parts += [f"{cell}={number:g}" for cell, number in value]
        elif name == "mixtures":
            parts += {1: [], "normal": ["logit-normal"]}.get(value, [f"{value} classes"])
        elif isinstance(value, bool):
            if value:
                parts.append(name.replace("_", " "))
        elif value:
            parts.append(f"{name}({_spelt(name, value)})")
    return " ".join(parts) or None


def _spelt(name: str, value: Any) -> str:
    """Return an option's value as it stands in the name of a model."""
    if name == "confusable":
        return " ".join(f"{mark}->{'/'.join(others)}" for mark, others in value)
    return str(value)
