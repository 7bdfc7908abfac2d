"""Write a methods paragraph for a paper, with its citations."""

from __future__ import annotations

import re

from lmte.data import BatchCounts, LinkedCounts, kind_of, samples_of
from lmte.data.by_state.stratified import StratifiedCounts
from lmte.data.histories import has_unknown_states, staged
from lmte.fitting.objective.penalty import sigma_of
from lmte.fitting.record.fit_record import FitRecord, details_of, effective_model, penalty_of
from lmte.fitting.record.tables import (
    BIAS_CORRECTED,
    LOG_NORMAL,
    POSSIBLY_CLOSED,
    PROFILE,
    RULE_OF_THREE,
    WALD,
    WEAK_PROFILE,
)
from lmte.fitting.uncertainty.profile_limits import WEAK_SIGMA
from lmte.inference.bayes.posterior import PosteriorRecord
from lmte.inference.selection.ranking import Ranking, first_fit
from lmte.model.parameters.formula_frames import data_variables
from lmte.model.specification.model import Model, variables_of
from lmte.model.specification.names import leading_family
from lmte.observation.plan import observation_model_for
from lmte.output import describe, result_tables
from lmte.version import __version__

_PAPER = (
    "Skopalova, K., Belmont, J. and Zhang, W. Estimating temporary emigration from capture-recapture data "
    "in the presence of latent identification."
)
_THEREIN = "The other works named above are cited in that paper, which gives their full references."
_DARROCH = (
    "Darroch, J. N. (1961). The two-sample capture-recapture census when tagging and sampling are "
    "stratified. Biometrika 48, 241-260."
)
_EMIGRATION = {
    "none": "no temporary emigration",
    "random": "completely random temporary emigration (Kendall et al. 1997)",
    "markov": "Markovian temporary emigration (Kendall et al. 1997)",
    "trap-dependent": "trap-dependent temporary emigration (Kendall et al. 1997)",
}
# By method, in the order in which they are told: the words for intervals that are not Wald's.
_OTHER_INTERVALS = {
    PROFILE: "from the profile likelihood",
    WEAK_PROFILE: (
        f"from the profile likelihood, with the penalty's standard deviation widened toward {WEAK_SIGMA:g}"
    ),
    BIAS_CORRECTED: "extended to allow for skew and for any bias from a penalty",
    LOG_NORMAL: "log-normal in the number never seen (Chao 1987)",
    RULE_OF_THREE: "from the fewest animals that the data allow to three more",
    POSSIBLY_CLOSED: (
        "extended down to the lower limit of the first period's abundance, as the population may be closed"
    ),
}
_EFFECTS = {
    "recapture": "a lasting response to capture",
    "recapture_in_period": "a response to capture within the period",
    "newly_marked": "separate rates for newly marked animals",
    "age": "rates that change with age",
    "introduced": "separate rates for introduced animals",
}


def methods_paragraph(ranking: Ranking, posterior: PosteriorRecord | None = None) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that go with it."""
    fit, n_models = first_fit(ranking), len(ranking.fits)
    facts = describe.data_facts(fit.data)
    design = f", in {facts['Design']}" if "Design" in facts else ""
    sentences = [
        f"We analysed the data ({facts['Data']}{design}) with the latent multinomial framework of "
        f"Skopalova, Belmont and Zhang, as implemented in lmte {__version__}."
    ]
    if "Protocol" in facts:
        sentences.append(f"The marking protocol was: {facts['Protocol']}.")
    if n_models > 1:
        is_corrected = ranking.criterion.endswith("c")
        size = f" with a sample size of {ranking.sample_size:,.10g}" if is_corrected else ""
        sentences.append(
            f"We ranked {n_models} models by {ranking.criterion}{size}, counting the parameters that the "
            "design can identify."
        )
    if not isinstance(fit.data, LinkedCounts):
        which = "The best model" if n_models > 1 else "The model"
        sentences.append(f"{which}, {effective_model(fit)}, describes {_population(fit)}.")
    sentences += [_estimation(fit), _intervals(fit)]
    if n_models > 1 and fit.converged and not isinstance(fit.data, LinkedCounts):
        how = "the models' weighted tail areas"
        if fit.settings.ci == "wald":
            how = f"their unconditional standard errors, or from {how} where an interval is not Wald's"
        sentences.append(f"Model averages use Akaike weights, with intervals from {how}.")
    if posterior is not None:
        sampler = result_tables.posterior_facts(posterior)
        sentences.append(
            f"We then drew from the posterior with nutpie ({sampler['Sampler']}). "
            f"The priors were: {sampler['Priors']}."
        )
    paragraph = " ".join(sentences)
    cites_others = re.search(r"(?:al\.|Arnason|Stobo) \d{4}", paragraph)
    references = [_PAPER, _THEREIN] if cites_others else [_PAPER]
    return paragraph, references + ([_DARROCH] if "Darroch 1961" in paragraph else [])


def _population(fit: FitRecord) -> str:
    """Return the words for the population and the kind of data that the model describes."""
    model = effective_model(fit)
    if isinstance(fit.data, StratifiedCounts) and model.closed and model.emigration == "none":
        return "a closed population that passes from the release strata to the recovery strata (Darroch 1961)"
    words = "a closed population" if model.closed else "an open population"
    if fit.settings.conditional == "seen":
        words += ", conditional on the animals seen and with Horvitz-Thompson abundance (Huggins 1989),"
    elif fit.settings.conditional:
        words += ", conditional on the animals released,"
    elif not model.closed:
        words += " under POPAN entry (Schwarz and Arnason 1996),"
    words += f" with {_EMIGRATION[model.emigration]}"
    if fit.data.design.states:
        words += ", movement between states by a first-order Markov chain (the Arnason-Schwarz model)"
        words += (
            ", states that may go unrecorded" if any(map(has_unknown_states, samples_of(fit.data))) else ""
        )
    if model.open_periods:
        words += ", arrival and departure within periods (Schwarz and Stobo 1997)"
    if model.mixtures == "normal":
        words += ", a normal effect of each animal on the logit of capture"
    elif model.mixtures != 1:
        words += f", {model.mixtures} hidden classes of animals"
    state_variables = variables_of(fit.model) - data_variables(fit.data)
    words += "".join(f", {effect}" for name, effect in _EFFECTS.items() if name in state_variables)
    if isinstance((samples := list(map(staged, samples_of(fit.data))))[0], BatchCounts):
        if model.retention != 1 or any(sample.retention_trial for sample in samples):
            words += ", loss of marks between periods"
        if model.misidentification:
            words += ", marks that may be read as others"
    citation = observation_model_for(kind_of(fit.data), fit.data.design, model, [], {})[0].citation
    return f"{words}, and {citation}" if citation else words


def _intervals(fit: FitRecord) -> str:
    """Return a sentence on the intervals, from the method that each row records."""
    details = details_of(fit)
    tables = [table for table in (details.estimates, details.abundance, details.introduced) if table]
    # A closed population's abundance is N again.
    is_n = effective_model(fit).closed if isinstance(fit.model, Model) else False
    rows = [
        row
        for table in tables[: 1 if is_n else None]
        for row in zip(table.names, table.method, table.se)
        if row[2] != 0
    ]
    clauses = ["Intervals are 95% Wald intervals on the logit or log scale"]
    for method, words in _OTHER_INTERVALS.items():
        if families := dict.fromkeys(leading_family(name) for name, used, _ in rows if used == method):
            others = {leading_family(name) for name, used, _ in rows if used != method}
            named = [f"some values of {family}" if family in others else family for family in families]
            clauses.append(f"for {describe.joined(named)} {words}")
    widened = f", widened for an overdispersion of {fit.c_hat:.2f}" if fit.c_hat > 1 else ""
    if all(method != WALD for _, method, _ in rows) and len(clauses) > 1:
        return f"The 95% intervals are: {'; '.join(clauses[1:])}{widened}."
    return f"{', and '.join(clauses)}{widened}."


def _estimation(fit: FitRecord) -> str:
    """Return a sentence on the likelihood, the penalty and the starting points."""
    settings = fit.settings
    words = "We maximised the exact likelihood"
    if settings.method != "exact":
        words = "We maximised the saddlepoint approximation to the likelihood (Zhang et al. 2019)"
    if (sigma := sigma_of(penalty_of(settings))) is not None:
        words += (
            f", with a normal penalty of standard deviation {sigma:.3g} on the logits of the "
            "probabilities (Zhang et al. 2022)"
        )
    if settings.penalty == "auto":
        moved = "; ".join(describe.moved_centres(fit))
        words += f', as chosen by penalty="auto" ({moved or "centred on 0.5"})'
    return f"{words}, from {describe.counted(settings.starts, 'starting point')}."
