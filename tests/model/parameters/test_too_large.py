"""What is too large is refused before the work starts."""

import pytest

import lmte
from lmte import Groups, Histories, Model
from lmte.model.parameters import free
from lmte.model.parameters import size_limit as size
from lmte.observation.simulators import individuals
from support import VALUES


def groups(count, occasions):
    return Groups({n: Histories(["1" * sum(occasions)], occasions) for n in range(count)})


@pytest.mark.parametrize(
    ("occasions", "model"),
    [
        ([5] * 10, Model(p="~ group*time")),
        ([4] * 10, Model(p="~ group:C(Time)")),
        ([1] * 25, Model(p="~ group*period", phi="~ group*time")),
        ([1] * 45, Model(gamma="~ group*time")),
        ([5] * 12, Model(p="~ group*poly(Time, 45)")),
    ],
)
def test_too_many_parameters_are_refused_before_any_is_made(monkeypatch, occasions, model):
    monkeypatch.setattr(free, "formula_basis", lambda *_: pytest.fail("a design matrix was built"))
    with pytest.raises(lmte.TooLargeError, match="at least .* free parameters, and the limit is 2,000"):
        lmte.fit(groups(50, occasions), model)


@pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
@pytest.mark.parametrize(
    "formula", ["time", "~ group*time", "~ group*poly(Time, 2) + period", "~ group:Time"]
)
def test_the_limit_on_parameters_is_exact(monkeypatch, formula):
    data = lmte.simulate([2, 2, 2], None, VALUES | {"N": {"a": 200, "b": 200}}, "histories")
    model = Model(p=formula, gamma="~ group*time")
    count = lmte.fit(data, model, starts=1).n_params
    monkeypatch.setattr(size, "MAX_PARAMETERS", count)
    assert lmte.fit(data, model, starts=1).n_params == count
    monkeypatch.setattr(size, "MAX_PARAMETERS", count - 1)
    with pytest.raises(lmte.TooLargeError, match=f"{count} free parameters"):
        lmte.fit(data, model, starts=1)


def test_the_limit_on_groups():
    assert len(groups(50, [2])) == 50
    with pytest.raises(lmte.TooLargeError, match="51 groups"):
        groups(51, [2])


@pytest.mark.parametrize(
    ("occasions", "animals", "kind", "message"),
    [
        ([500, 500], 10**6 + 1, "histories", "limit of 1e9 cells"),
        ([2, 2], 10**8, "histories", "GB, and the limit is 4"),
        ([20, 20], 10**7, "two-mark", "GB, and the limit is 4"),
    ],
)
def test_the_limits_on_simulated_histories(monkeypatch, occasions, animals, kind, message):
    monkeypatch.setattr(individuals.ChainSampler, "spread", lambda *_: pytest.fail("the animals were drawn"))
    with pytest.raises(lmte.TooLargeError, match=message):
        lmte.simulate(occasions, None, VALUES | {"N": animals, "both_marks": 0.3}, kind)
