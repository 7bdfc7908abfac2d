"""`Model` holds what a user says about a model, and checks it."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cache
from numbers import Real
from typing import Any, ClassVar

from lmte.data import Design
from lmte.errors import ModelError
from lmte.model.formulas.grammar import formula_variables
from lmte.model.specification import parameter_types as types
from lmte.model.specification.confusable import checked_confusable
from lmte.model.specification.names import split_name
from lmte.model.specification.parameter_types import DATA_FAMILIES, EMIGRATION, ParameterType

Spec = str | float

FAMILIES = tuple(entry.name for entry in types.PARAMETER_TYPES)
MAX_CLASSES, MAX_NODES = 10, 128
KEYWORDS = ("time", "period", "constant")
_SWITCHES = ("closed", "open_periods", "misidentification")


@dataclass(frozen=True, repr=False)
class Model:
    """A population model, and how each of its probabilities varies.

    Every probability takes "time", "period", "constant", a number that fixes it, or a formula such as "~ rain
    + sex". The keywords share a parameter between groups; a formula can separate them. Formulas may also use
    `mixture`, `recapture`, `recapture_in_period`, `newly_marked`, `introduced`, `state` and `age`, by which
    animals differ.

    Args:
        emigration: "none", "random", "markov" or "trap-dependent".
        p: Capture of an animal that is present.
        phi: Survival, per unit of the design's intervals.
        alpha: Being away in the next period: of an animal that is present, or of any if emigration is random.
        beta: Return of an animal that is away.
        gamma: Entry into the population. "constant" and a number concern the first period, and make the later
            ones equal.
        closed: No entry after the start, and no death.
        alpha_caught: With trap-dependent emigration, `alpha` for an animal caught in the period. It varies as
            `alpha` does unless given.
        phi_away: Survival of an animal that is away, if it differs from `phi`.
        open_periods: Animals arrive and leave between the occasions of a period.
        arrival: With open periods, the share of a period's animals that arrive by each occasion.
        stay: With open periods, remaining from one occasion to the next.
        misidentification: A capture may be misread. That makes a ghost history, or takes one batch mark for
            another in use.
        accuracy: With misidentification, that a capture is identified correctly.
        both_marks: With two marks, that a capture shows both.
        first_mark: With two marks, that a capture of a single mark shows the first.
        linked: With two marks, that a capture of both links them. "auto" is "constant" if the data have a
            linked capture, and otherwise 0.
        mixtures: A number of lifelong hidden classes, which formulas name as `mixture`; or "normal" for a
            normal effect of each animal on logit p.
        share: With classes, the share of the animals in each. A number is the first class's.
        p_sd: With mixtures="normal", the effect's standard deviation.
        nodes: With mixtures="normal", the points of the quadrature. By default, as many as a fit needs.
        retention: That a batch mark lasts one unit of time. With a retention trial in the data, 1 means
            "constant".
        confusable: With misidentification of batch marks, the pairs that can be taken for each other, as
            [("red", "pink")]; or what each mark can be read as, as {"pink": ["red"]}. By default, any.
        psi: With states, movement between periods. A number is that of each move, so 0 is no movement. A
            formula is of the log odds of a move against staying, and may use `state` and `to_state`.
        entry_state: With states, the share of a period's new animals that enter in each. Given release, it is
            the share of first captures, and is estimated only where some have no state.
        state_known: With states, that a capture's state is recorded. "auto" is "constant" if some capture has
            none, and otherwise 1.
        max_age: The `age` of a formula goes no higher than this.
        fixed: Single values by name, such as {"p[2,3]": 0, "phi[1]": 1}.
        name: What to call the model in tables.
    """

    emigration: str = "markov"
    _: KW_ONLY
    p: Spec = types.P.default
    phi: Spec = types.PHI.default
    alpha: Spec = types.ALPHA.default
    beta: Spec = types.BETA.default
    gamma: Spec = types.GAMMA.default
    closed: bool = False
    alpha_caught: Spec | None = types.ALPHA_CAUGHT.default
    phi_away: Spec | None = types.PHI_AWAY.default
    open_periods: bool = False
    arrival: Spec = types.ARRIVAL.default
    stay: Spec = types.STAY.default
    misidentification: bool = False
    accuracy: Spec = types.IDENTIFICATION.default
    both_marks: Spec = types.BOTH_MARKS.default
    first_mark: Spec = types.FIRST_MARK.default
    linked: Spec = types.LINKING.default
    mixtures: int | str = 1
    share: Spec = types.SHARE.default
    p_sd: Spec = types.P_SD.default
    nodes: int | None = None
    retention: Spec = types.RETENTION.default
    confusable: Any = ()
    psi: Spec = types.PSI.default
    entry_state: Spec = types.ENTRY_STATE.default
    state_known: Spec = types.STATE_KNOWN.default
    max_age: float | None = None
    fixed: Any = ()
    name: str | None = field(default=None, compare=False)

    # A subclass can add to these; docs/architecture.md shows how.
    _parameter_types: ClassVar[tuple[ParameterType, ...]] = types.PARAMETER_TYPES
    _more_state_variables: ClassVar[tuple[Any, ...]] = ()

    def __post_init__(self) -> None:
        require_choice("emigration", self.emigration, tuple(EMIGRATION))
        for switch in _SWITCHES:
            if getattr(self, switch) not in (True, False):
                raise ModelError(f"{switch}={getattr(self, switch)!r} is not understood. Give True or False.")
            object.__setattr__(self, switch, bool(getattr(self, switch)))
        for family, entry in argument_types(self).items():
            spec = getattr(self, family)
            if not (isinstance(spec, str | None) and spec == entry.default):
                object.__setattr__(self, family, _checked_spec(entry, spec))
        self._check_mixtures()
        self._check_max_age()
        for family in argument_types(self).keys() - set(families_of(self, DATA_FAMILIES)):
            if getattr(self, family) not in (*KEYWORDS, type_of(self, family).default):
                raise ModelError(f"{family}={getattr(self, family)!r}: {self._why_absent(family)}")
        object.__setattr__(self, "fixed", self._checked_fixed())
        object.__setattr__(self, "confusable", checked_confusable(self.confusable, self.misidentification))

    def _check_mixtures(self) -> None:
        if not (isinstance(self.mixtures, str) and self.mixtures == "normal"):
            remedy = "a number of classes up to 10, or 'normal'"
            object.__setattr__(self, "mixtures", _whole("mixtures", self.mixtures, 1, MAX_CLASSES, remedy))
        if self.nodes is not None:
            if self.mixtures != "normal":
                raise ModelError(
                    f"nodes={self.nodes!r} needs mixtures='normal'. Give that, or leave nodes out."
                )
            object.__setattr__(self, "nodes", _whole("nodes", self.nodes, 2, MAX_NODES, f"2 to {MAX_NODES}"))
        if self.mixtures not in (1, "normal") and "mixture" not in variables_of(self):
            raise ModelError(
                f"mixtures={self.mixtures} makes classes, but no formula says how they differ. Add one, such "
                "as p='~ mixture'."
            )
        for family in ("share", "p_sd"):
            if getattr(self, family) in ("time", "period"):
                raise ModelError(
                    f"{family} is for life. Give 'constant', a number, or a formula of the groups."
                )

    def _check_max_age(self) -> None:
        if self.max_age is None:
            return
        if (
            isinstance(self.max_age, bool)
            or not isinstance(self.max_age, Real)
            or not 0 < self.max_age < math.inf
        ):
            raise ModelError(f"max_age={self.max_age!r} is not understood. Give a positive length of time.")
        object.__setattr__(self, "max_age", float(self.max_age))
        formulas = " ".join(spec for spec in vars(self).values() if is_formula(spec))
        for sign, age in re.findall(r"\bage\s*([<>=!]=?)\s*(\d+\.?\d*)", formulas):
            if float(age) > self.max_age or (float(age) == self.max_age and sign in (">", "<=")):
                raise ModelError(
                    f"age stops at max_age={self.max_age:g}, so `age {sign} {age}` is the same for every "
                    "animal. Raise max_age."
                )

    def _why_absent(self, family: str) -> str:
        needs = type_of(self, family).needs
        return f"this model has no {family}, which needs {needs}. Change that, or leave {family} out."

    def _checked_fixed(self) -> tuple[tuple[str, float], ...]:
        if not isinstance(self.fixed, Mapping | tuple | None):
            raise ModelError(
                f"fixed={self.fixed!r} is not understood. Give a mapping such as {{'p[2,3]': 0}}."
            )
        checked = []
        for name, value in dict(self.fixed or ()).items():
            family, _ = split_name(name)
            if family != "N":
                require_choice(f"fixed: the parameter in {name!r}", family, tuple(argument_types(self)))
                if family not in families_of(self, DATA_FAMILIES):
                    raise ModelError(f"fixed has {name!r}, but {self._why_absent(family)}")
            if not isinstance(value, Real) or not 0 <= float(value) <= type_of(self, family).most:
                raise ModelError(
                    f"fixed has {name} = {value!r}. Give {type_of(self, family).range_in_words}."
                )
            checked.append((name.strip(), float(value)))
        return tuple(sorted(checked))

    def __str__(self) -> str:
        if self.name is not None:
            return str(self.name)
        parts = ["no emigration" if self.emigration == "none" else self.emigration]
        parts += [switch.replace("_", " ") for switch in _SWITCHES if getattr(self, switch)]
        parts += {1: [], "normal": ["logit-normal"]}.get(self.mixtures, [f"{self.mixtures} classes"])
        for family in families_of(self, DATA_FAMILIES):
            if family in ("alpha", "beta") or getattr(self, family) != type_of(self, family).default:
                parts.append(f"{family}({short_spec(spec_of(self, family))})")
        parts += [f"age to {self.max_age:g}"] if self.max_age and "age" in variables_of(self) else []
        parts += [f"{mark}->{'/'.join(others)}" for mark, others in self.confusable]
        return " ".join(parts + [f"{name}={value:g}" for name, value in self.fixed])

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{name}={value!r}' for name, value in changes_of(self).items())})"


@cache
def _types_by_name(model_class: Any, with_others: bool) -> dict[str, ParameterType]:
    """Return a model class's types of parameter by name; `with_others` adds `OTHER_TYPES`, such as N."""
    others = types.OTHER_TYPES if with_others else ()
    return {entry.name: entry for entry in (*model_class._parameter_types, *others)}


def argument_types(model: Any) -> dict[str, ParameterType]:
    """Return every type of parameter that the model takes as an argument, whether it has it or not."""
    return _types_by_name(model.__class__, False)


def type_of(model: Any, family: str) -> ParameterType:
    """Return the record of a type of parameter."""
    return _types_by_name(model.__class__, True)[family]


def is_extended(model: Model) -> bool:
    """Say whether the model is of a subclass that adds parameters or state variables."""
    return bool(model._more_state_variables) or model._parameter_types != types.PARAMETER_TYPES


def families_of(model: Model, of_data: tuple[str, ...] = ()) -> tuple[str, ...]:
    """Return the families that the model has. `of_data` are those that the kind of data brings with it."""
    entries = argument_types(model).values()
    return tuple(entry.name for entry in entries if entry.name in of_data or entry.is_in(model))


def spec_of(model: Model, family: str) -> Spec:
    """Return how a family varies. Unless it is given, `alpha_caught` varies as `alpha` does."""
    spec = getattr(model, family)
    if spec is None:
        return "constant" if isinstance(model.alpha, float) else model.alpha
    return spec


def short_spec(spec: Spec) -> str:
    """Return how a parameter varies as it stands in a model's name, such as "t" for "time"."""
    return f"{spec:g}" if isinstance(spec, float) else {"time": "t", "constant": "c"}.get(spec, spec)


def formulas_of(model: Model) -> list[str]:
    """Return the model's formulas."""
    return [spec for family in argument_types(model) if is_formula(spec := getattr(model, family))]


def variables_of(model: Model) -> set[str]:
    """Return the names that the model's formulas use."""
    return {name for formula in formulas_of(model) for name in formula_variables(formula)}


def check_design(model: Model, design: Design) -> None:
    """Refuse a design that is too short for the model to mean anything."""
    if design.n_occasions == 1:
        raise ModelError("The design has one occasion, so nothing can be recaptured. No model fits it.")
    if design.n_periods == 1 and not model.closed and model.emigration != "none":
        raise ModelError(
            f"{design!r} has one period, too few for survival or emigration. Use Model(closed=True), or "
            "--closed."
        )
    if design.n_periods == 2 and "beta" in families_of(model) and not isinstance(model.beta, float):
        raise ModelError(
            f"{design!r} has two periods, but {model.emigration} emigration needs three, so that an "
            "animal can leave and return. Use Model(emigration='random') or Model(emigration='none')."
        )


def changes_of(model: Model) -> dict[str, Any]:
    """Return the arguments that differ from their defaults."""
    values = {entry.name: (getattr(model, entry.name), entry.default) for entry in fields(model)}
    changed = {name: value for name, (value, default) in values.items() if value != default}
    return changed | {name: dict(changed[name]) for name in ("fixed", "confusable") if name in changed}


def as_model(model: Model | None) -> Model:
    """Return the model, or the default model for None."""
    if model is not None and not isinstance(model, Model):
        raise ModelError(f"Expected a model, but got {model!r}. Make one with lmte.Model(...).")
    return _DEFAULT if model is None else model


def is_formula(spec: object) -> bool:
    """Say whether a parameter's specification is a formula."""
    return isinstance(spec, str) and spec.startswith("~")


def require_choice(what: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not among the choices, and suggest the nearest."""
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value), choices, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        listed = ", ".join(map(repr, choices[:30])) + (", ..." if len(choices) > 30 else "")
        raise ModelError(f"{what} cannot be {value!r}.{hint} Choose from {listed}.")


def _whole(name: str, value: Any, least: int, most: int, remedy: str) -> int:
    """Return an argument as a whole number from `least` to `most`, or refuse it with the `remedy`."""
    if isinstance(value, bool) or not isinstance(value, Real) or value not in range(least, most + 1):
        raise ModelError(f"{name}={value!r} is not understood. Give {remedy}.")
    return int(float(value))


def _checked_spec(entry: ParameterType, spec: object) -> Spec:
    """Return how a family varies as a formula, a keyword or a float, and refuse anything else."""
    if isinstance(spec, str) and is_formula(spec.strip()):
        formula_variables(spec.strip())
        return spec.strip()
    if isinstance(spec, str) and spec in KEYWORDS:
        return spec
    if isinstance(spec, Real) and not isinstance(spec, bool) and 0 <= float(spec) <= entry.most:
        return float(spec)
    raise ModelError(
        f"{entry.name}={spec!r} is not understood. Give 'time', 'period', 'constant', "
        f"{entry.range_in_words}, or a formula that starts with ~, such as '~ rain'."
    )


_DEFAULT = Model()
