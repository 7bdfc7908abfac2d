"""A methods paragraph for a paper, with its citations."""

from __future__ import annotations

from lmte.data import LinkedCounts, kind_of
from lmte.fitting.result import Fit
from lmte.output import describe
from lmte.version import __version__

_PAPER = (
    "Skopalova, K., Belmont, J. and Zhang, W. Estimating temporary emigration from capture-recapture data "
    "in the presence of latent identification."
)
_THEREIN = "The other works named above are cited in that paper, which gives their full references."
_EMIGRATION = {
    "none": "no temporary emigration",
    "random": "completely random temporary emigration (Kendall et al. 1997)",
    "markov": "Markovian temporary emigration (Kendall et al. 1997)",
    "trap-dependent": "trap-dependent temporary emigration (Kendall et al. 1997)",
}


def methods_paragraph(fit: Fit, n_models: int) -> tuple[str, list[str]]:
    facts, settings = describe.data_facts(fit.data), fit.settings
    design = f", in {facts['Design']}" if "Design" in facts else ""
    sentences = [
        f"We analysed the data ({facts['Data']}{design}) with the latent multinomial framework of Skopalova, Belmont and Zhang, as implemented in lmte {__version__}."
    ]
    if n_models > 1:
        criterion = "QAIC" if fit.c_hat > 1 else "AIC"
        sentences.append(
            f"We ranked {n_models} models by {criterion}, counting the parameters that the design can identify."
        )
    if not isinstance(fit.data, LinkedCounts):
        model = fit.model
        population = "a closed population" if model.closed else "an open population"
        population += (
            ", conditional on the animals released,"
            if settings.conditional
            else ""
            if model.closed
            else " with POPAN entry (Schwarz and Arnason 1996),"
        )
        extras = {
            ", arrival and departure within periods (Schwarz and Stobo 1997)": model.open_periods,
            ", and misidentification (Link et al. 2010)": model.misidentification,
            ", and two marks that need not be linked (Bonner and Holmberg 2013; McClintock et al. 2013)": kind_of(
                fit.data
            )
            == "two-mark",
        }
        which = "The best model" if n_models > 1 else "The model"
        sentences.append(
            f"{which}, {model}, describes {population} with {_EMIGRATION[model.emigration]}{''.join(text for text, used in extras.items() if used)}."
        )
    likelihood = (
        "the exact likelihood"
        if settings.method == "exact"
        else "the saddlepoint approximation to the likelihood (Zhang et al. 2019)"
    )
    penalty = (
        ""
        if settings.penalty is None
        else f", with a normal penalty of standard deviation {settings.penalty:g} on the logits of the probabilities (Zhang et al. 2022)"
    )
    sentences.append(
        f"We maximised {likelihood}{penalty}, from {settings.starts} starting point{'s' * (settings.starts > 1)}."
    )
    widened = f", widened for an overdispersion of {fit.c_hat:.2f}" * (fit.c_hat > 1)
    sentences.append(f"Intervals are 95% Wald intervals on the logit or log scale{widened}.")
    return " ".join(sentences), [_PAPER, _THEREIN]
