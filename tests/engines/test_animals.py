"""The likelihood that goes animal by animal, against brute force, the other engines and differences."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import expit, logit

import lives
import lmte
from lmte.autodiff.replay import VectorisedTape, for_one_animal
from lmte.autodiff.tape import Tape, exp, log
from lmte.autodiff.tape import expit as tape_expit
from lmte.engines.recursive.by_animal import SumOverAnimals
from lmte.fitting.objective.by_animal import problem_for
from lmte.model.parameters.formula_frames import grouped_for
from lmte.observation.plan import make_plan
from support import assert_gradient_matches_differences, constant_model

OCCASIONS, PERIOD_OF = [2, 1, 2], [0, 0, 1, 2, 2]
BASE = {"p": -0.3, "phi": 1.2, "alpha": -0.8, "beta": 0.3}
SLOPES = {"p": 0.4, "phi": -0.5, "alpha": 0.3, "beta": -0.2}
# Each effect: its variable, that variable's levels, the family on whose logit it acts, and by how much.
EFFECTS = {
    "classes": ("mixture", ("class1", "class2"), "p", -1.1),
    "response": ("recapture", ("first_capture", "recapture"), "p", 0.6),
    "in period": ("recapture_in_period", ("first_in_period", "recapture_in_period"), "p", -0.5),
    "transients": ("newly_marked", ("not_newly_marked", "newly_marked"), "phi", -1.0),
}
SINGLES = [*EFFECTS, "normal"]
CASES = [
    (),
    *zip(SINGLES),
    *(own for own in itertools.combinations(SINGLES, 2) if own != ("classes", "normal")),
]
# Given its release, every animal has been caught before.
OPEN = [(case, "seen") for case in CASES] + [(case, True) for case in CASES if "response" not in case]
PATTERNS = list(itertools.product((0, 1), repeat=5))[1:]
WEIGHTS = np.resize([-1.5, 0.25, 2.0], len(PATTERNS))
COUNTS = np.resize([1, 2], len(PATTERNS))
DATA = lmte.Histories(np.array(PATTERNS), OCCASIONS, COUNTS, labels={"w": WEIGHTS})


def model_and_values(case, closed=False, scale=1.0):
    specs, values = {}, {"share": 0.35, "p_sd": 0.5}
    for family in ("p", "alpha", "beta") if closed else BASE:
        own = [EFFECTS[name] for name in EFFECTS if name in case and EFFECTS[name][2] == family]
        specs[family] = " + ".join(["~ w", *(effect[0] for effect in own)])
        values[f"{family}: w"] = scale * SLOPES[family]
        for on in itertools.product((0, 1), repeat=len(own)):
            levels = ",".join(effect[1][value] for effect, value in zip(own, on))
            shift = sum(effect[3] * value for effect, value in zip(own, on))
            values[f"{family}[{levels}]" if own else family] = expit(BASE[family] + shift)
    if "classes" in case:
        values = {_class_last(name): value for name, value in values.items()}
    mixtures = (
        {"mixtures": "normal", "nodes": 24} if "normal" in case else {"mixtures": 1 + ("classes" in case)}
    )
    return lmte.Model(**specs, **mixtures, closed=closed), values


def _class_last(name):
    if "[class" not in name:
        return name
    first, *rest = name[2:-1].split(",")
    return f"p[{','.join([*rest, first])}]"


def classes_of(case, weight, entry, closed=False):
    def rate_of(second_class, deviate):
        def rate(family, *past):
            if family == "gamma":
                return np.eye(3)[entry]
            on = dict(zip(EFFECTS, (second_class, *past)))
            shift = sum(EFFECTS[own][3] * on[own] for own in on if own in case and EFFECTS[own][2] == family)
            shift += SLOPES[family] * (weight - WEIGHTS @ COUNTS / COUNTS.sum()) + 0.5 * deviate * (
                family == "p"
            )
            return 1.0 if closed and family == "phi" else expit(BASE[family] + shift)

        return rate

    if "normal" in case:
        nodes, shares = np.polynomial.hermite_e.hermegauss(9)
        return [(share / shares.sum(), rate_of(0, z)) for z, share in zip(nodes, shares)]
    return [(0.35, rate_of(0, 0)), (0.65, rate_of(1, 0))]


def brute_force(case, conditional, closed):
    known, result = {}, 0.0
    for pattern, weight, count in zip(PATTERNS, WEIGHTS, COUNTS):
        first = pattern.index(1)
        entry = 0 if closed else PERIOD_OF[first]
        if (weight, entry) not in known:
            classes = classes_of(case, weight, entry, closed)
            known[weight, entry] = [
                (share, lives.patterns(OCCASIONS, [(1.0, rate)])) for share, rate in classes
            ]
        window = [
            t for t in range(5) if (closed or PERIOD_OF[t] == entry) if conditional == "seen" or t == first
        ]
        shares, own, given = np.transpose(
            [
                (
                    share,
                    chances[pattern],
                    sum(p for h, p in chances.items() if any(h) and h.index(1) in window),
                )
                for share, chances in known[weight, entry]
            ]
        )
        result += count * math.log(
            shares @ own / (shares @ given) if conditional == "seen" else shares @ (own / given)
        )
    return result


@pytest.mark.parametrize(
    ("case", "conditional", "closed"),
    [(*own, False) for own in OPEN] + [(case, "seen", True) for case in CASES if "transients" not in case],
    ids=str,
)
def test_the_likelihood_is_that_of_every_life_with_each_effect_and_pair(case, conditional, closed):
    model, values = model_and_values(case, closed)
    found = lmte.loglik(DATA, model, values, conditional=conditional)
    if conditional is True:
        firsts = np.bincount([pattern.index(1) for pattern in PATTERNS], COUNTS)
        found -= sum(map(math.lgamma, firsts + 1)) - sum(map(math.lgamma, COUNTS + 1.0))
    assert found == pytest.approx(
        brute_force(case, conditional, closed), abs=1e-5 if "normal" in case else 1e-9
    )


def problem_of(data, model, conditional):
    data = grouped_for(data, [model], conditional)
    return problem_for(data, make_plan(data, model, "auto", "auto", conditional), 2.5)


@pytest.mark.parametrize(("case", "conditional"), OPEN, ids=str)
def test_the_gradient_matches_differences(case, conditional):
    assert_gradient_matches_differences(problem_of(DATA, model_and_values(case)[0], conditional))


UNEVEN = lmte.Design([2, 0, 3, 2], [1.5, 0.5, 2.0], skipped=[(3, 2)])
VARIANTS = {
    "trap-dependent": {"emigration": "trap-dependent", "alpha_caught": "~ w"},
    "survival away": {"phi_away": "~ w"},
    "open periods": {"open_periods": True, "stay": "~ w", "arrival": "~ w"},
    "shares": {"mixtures": 2, "share": "~ w", "p": "~ mixture"},
    "spread": {"mixtures": "normal", "nodes": 6, "p_sd": "~ w"},
}
VALUES = {
    "p": 0.45,
    "phi": 0.8,
    "alpha": 0.35,
    "beta": 0.55,
    "alpha_caught": 0.6,
    "phi_away": 0.6,
    "stay": 0.7,
}


@pytest.mark.parametrize("engine", ["recursive", "sparse"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_covariate_with_two_values_is_two_groups_on_either_engine(variant, engine):
    """With losses, uneven intervals and skipped occasions. Each value's animals are fitted apart."""
    model = constant_model(**{"phi": "~ w"} | VARIANTS[variant])
    values = VALUES | {"p_sd": 0.7, "share": 0.3} | ({"p": [0.6, 0.2]} if variant == "shares" else {})
    slopes = {family: 0.4 for family in ("phi", *VARIANTS[variant]) if getattr(model, family) == "~ w"}
    plain = constant_model(**VARIANTS[variant] | dict.fromkeys(slopes, "constant"))
    parts = [
        lmte.simulate(UNEVEN, plain, values | {"N": 40, "loss": 0.15}, "histories", seed) for seed in (1, 2)
    ]
    data = lmte.Groups({"-0.5": parts[0], "0.5": parts[1]}, "w").merged()
    mean = 0.5 * (parts[1].n_marked - parts[0].n_marked) / data.n_marked

    def shifted(family, by):
        if family == "arrival":
            weights = [np.exp(by * (np.arange(size) > 0)) for size in UNEVEN.occasions]
            return {family: np.concatenate([own / own.sum() for own in weights])}
        return {
            family: values[family] * math.exp(by) if family == "p_sd" else expit(logit(values[family]) + by)
        }

    def apart(scale):
        owns = [[shifted(family, scale * 0.4 * (w - mean)) for family in slopes] for w in (-0.5, 0.5)]
        return sum(
            lmte.loglik(
                part, plain, values | {k: v for own in changes for k, v in own.items()}, "exact", engine, True
            )
            for part, changes in zip(parts, owns)
        )

    def together(scale):
        named = {f"{'logit share' if family == 'share' else family}: w": scale * 0.4 for family in slopes}
        return lmte.loglik(data, model, values | named, conditional=True)

    assert together(0) == pytest.approx(lmte.loglik(data, plain, values, "exact", engine, True), abs=1e-9)
    assert together(1) - together(0) == pytest.approx(apart(1) - apart(0), abs=1e-9)
    assert abs(together(1) - together(0)) > 0.01
    assert_gradient_matches_differences(problem_of(data, model, "seen"))


@pytest.mark.parametrize("engine", ["recursive", "sparse"])
@pytest.mark.parametrize(
    "changes", [{"p": "time"}, {"open_periods": True}, {"p": "~ mixture", "mixtures": 2}]
)
def test_given_seen_is_the_full_likelihood_less_that_of_the_number_seen(changes, engine):
    model = constant_model("random", closed=True, **changes)
    values = (
        VALUES | {"N": 60, "share": 0.3, "p": 0.3} | ({"p[class1]": 0.6} if "mixtures" in changes else {})
    )
    data = lmte.simulate([3, 2], model, values | {"loss": 0.1}, "histories")

    def rest(own):
        full = [lmte.loglik(data, model, own | {"N": size}, "exact", engine) for size in (70, 71)]
        never = math.exp(full[1] - full[0]) * (71 - data.n_marked) / 71
        number_seen = data.n_marked * math.log(1 - never) + (70 - data.n_marked) * math.log(never)
        return full[0] - number_seen - lmte.loglik(data, model, own, conditional="seen")

    assert rest(values) == pytest.approx(rest(values | {"alpha": 0.1, "p": 0.55}), abs=1e-8)


def test_a_history_too_long_for_a_product_does_not_underflow():
    matrix = np.random.default_rng(1).random((3, 1000)) < 0.5
    data = lmte.Histories(matrix, [1000], labels={"w": [-1.0, 0.5, 0.5]})
    chances = expit(logit(0.1) + 0.7 * np.array([[-1.0], [0.5], [0.5]]))
    found = lmte.loglik(data, lmte.Model(closed=True, p="~ w"), {"p": 0.1, "p: w": 0.7}, conditional="seen")
    assert found == pytest.approx(np.log(np.where(matrix, chances, 1 - chances)).sum(), rel=1e-12)


def test_impossible_histories_have_no_likelihood():
    values = {"p": 0.5, "p: w": 0.1, "phi": 0.0}
    assert lmte.loglik(DATA, constant_model("none", p="~ w"), values, conditional="seen") == -math.inf


def test_a_replay_gives_what_the_tape_gives_for_each_animal():
    """Every operation, over several chunks, and out to where the kernel's own exp must be clamped."""
    tape, numbers = Tape(), np.concatenate([np.linspace(-30, 30, 147), [-2000, -690, 690]])
    a, b, x = tape.free(), tape.free(), tape.input(0.0)
    probability = tape_expit(a * x)
    outputs = [
        probability,
        1 - probability,
        exp(x * b),
        log(probability + a) / (a - probability * b) + probability * probability - b,
    ]
    theta, inputs = np.array([1.0, 0.3]), {x.slot: numbers}
    scalars = tape.slots(own for x_i in numbers for own in for_one_animal(tape, {x.slot: x_i}, outputs))
    program = tape.compile()
    values = program.values(theta)
    each = VectorisedTape(tape, inputs, outputs).each(values, inputs, len(numbers))
    np.testing.assert_allclose(each.T.ravel(), values[scalars], rtol=1e-14, atol=1e-300)
    for position, output in enumerate(outputs):
        adjoints, weights = np.zeros((2, len(values))), np.arange(len(numbers)) * (np.abs(numbers) < 31)
        adjoints[0, scalars[position::4]] = weights
        assert SumOverAnimals(tape, inputs, output, weights)(values, adjoints[1]) == pytest.approx(
            weights @ each[position]
        )
        np.testing.assert_allclose(*(program.gradient(values, own, 2) for own in adjoints), rtol=1e-9)
