"""The public surface, as plain data. `python tests/surface.py` prints it."""

import argparse
import inspect
import json
import warnings

import lmte
from lmte.cli.arguments import build_parser


def arguments(function):
    """Each as it may be called: `name`, `name=` if optional, with a `*` before if only by keyword."""
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**"}
    return " ".join(
        f"{marks.get(own.kind.name, '')}{name}{'=' * (own.default is not own.empty)}"
        for name, own in inspect.signature(function).parameters.items()
    )


def members(name, thing):
    found = {}
    for member in dir(thing):
        if not member.startswith("_"):
            is_method = inspect.isroutine(getattr(thing, member))
            found[f"{name}.{member}"] = arguments(getattr(thing, member)) if is_method else ""
    return found


def examples():
    model, truth = lmte.Model(closed=True, emigration="none", p="constant"), {"N": 60, "p": 0.4}
    histories = lmte.simulate([4], model, truth, "histories")
    fit = lmte.fit(histories, model)
    bootstrap, comparison = fit.bootstrap(2, workers=1), lmte.compare([fit])
    return [
        *(histories, histories.to_batch(), histories.design, lmte.TwoMarkHistories(["11"], [2])),
        *(
            lmte.Groups({"a": histories}),
            model,
            lmte.LatentSpace([2, 2]),
            fit,
            fit.settings,
            fit.profile("N"),
        ),
        *(bootstrap, bootstrap.goodness_of_fit(), comparison, comparison.average()),
        *(lmte.Protocol(), fit.test_of_fit, fit.settings.centring),
        posterior(fit),
        lmte.study([4], model, truth, replicates=2, workers=1),
    ]


def posterior(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmte.ConvergenceWarning)
        return fit.sample(10, 1, tune=50, workers=1)


def public_surface():
    surface = {}
    for module in (lmte, lmte.plots, lmte.datasets):
        for name in module.__all__:
            thing = getattr(module, name)
            made_by_users = inspect.isfunction(thing) or name in (
                "Design",
                "Model",
                "LatentSpace",
                "Protocol",
            )
            made_by_users |= name in ("BatchCounts", "Histories", "TwoMarkHistories", "Groups")
            surface[f"{module.__name__}.{name}"] = arguments(thing) if made_by_users else ""
    for example in examples():
        surface |= members(type(example).__name__, example)
    commands = next(own for own in build_parser()._actions if isinstance(own, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings:
                surface[f"lmte {command} {flag}"] = " ".join(f"*{choice}=" for choice in action.choices or ())
    return dict(sorted(surface.items()))


if __name__ == "__main__":
    print(json.dumps(public_surface(), indent=1))
