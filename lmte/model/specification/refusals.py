"""The combinations that cannot be computed. A test holds docs/limits.md to this table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from lmte.errors import ModelError

TOTALS = "period totals"
BATCH_EXACT = '`method="exact"` on batch counts'
LATENT = "misidentification or two marks"
TWO_MARKS = "two marks"
LATENT_SPACE = "`LatentSpace`"
EXACT = '`method="exact"`'
SPARSE, RECURSIVE = "the sparse engine", "the recursive engine"
CONDITIONAL = "`conditional=True`"
NOT_HISTORIES = "data other than individual histories"
SEEN = '`conditional="seen"`'
COVARIATES = "covariates of individuals"
BY_ANIMAL = f"{COVARIATES}, or {SEEN}"
FULL = "the full likelihood"
SADDLEPOINT = '`method="saddlepoint"`'
MIXED_FUNCTION = "one function of a covariate and another variable"
FIXED_ENTRY = "a fixed N or `gamma`"
OPEN_PERIODS = "open periods"
STATES = "states"
MIXTURES = "`mixtures`"
MISIDENTIFICATION = "misidentification"
NOT_BATCHES = "data other than batch counts"
BATCH_MARKS = "`retention` or `confusable`"
MIXED_MARKS = "marks that are lost or misread, or re-marking that does not split the batches"
MARKS_WITHIN_PERIOD = "several marks given in one period, or re-marking of misread marks"
JOINING_WITHIN_PERIOD = "a period that adds to an older batch, or removes recaptures of its own"
EXACT_TOTALS = '`method="exact"` on period totals'
P_WITHIN_PERIOD = "a p that varies within a period"
HANDLING_WITHIN_PERIOD = "some recaptures lost, or marked and unmarked releases in one period"
HANDLING = "losses or unmarked releases"
UNMARKED = "unmarked releases, unless conditional"
UNMARKED_WITH_MEMORY = "histories with unmarked releases of animals whose state outlasts a capture"
RICH_CHAIN = "marked animals that differ in more than being present, away or just caught"


class Refusal(NamedTuple):
    """A feature that is `refused` when another is `given`, with its reason for the manual and its message."""

    given: str
    refused: str
    because: str
    message: str  # {} stands for the place of what is refused

    def worded(self, features: Mapping[str, str]) -> str:
        """Return the message, with the place of what is refused."""
        return self.message.format(features[self.refused])


REFUSALS = [
    Refusal(
        TWO_MARKS,
        MISIDENTIFICATION,
        "a misread capture makes a history of its own",
        "Misidentification needs individual histories or batch counts, but these data are {}. Leave it out.",
    ),
    Refusal(
        NOT_BATCHES,
        BATCH_MARKS,
        "a lost or confused identity would link unknown histories",
        "{} concerns batch marks, and these data are not batch counts. Leave it out.",
    ),
    Refusal(
        LATENT,
        STATES,
        "the records of one animal would have to agree in them",
        "Misidentified histories and two marks cannot have states, since nothing says which records are "
        "one animal's. Use data.ignoring_states(), or leave out misidentification.",
    ),
    Refusal(
        MISIDENTIFICATION,
        STATES,
        "a misread colour and a move would look alike",
        "Misread marks cannot be combined with states, since a misread colour and a move would look alike. "
        "Use data.ignoring_states(), or leave out misidentification.",
    ),
    Refusal(
        LATENT_SPACE,
        STATES,
        "it has the paper's five states",
        "LatentSpace has the paper's five states, and so no sites. Give a design with none; lmte.fit with "
        "engine='sparse' generates the histories of data with states by itself.",
    ),
    Refusal(
        LATENT,
        CONDITIONAL,
        "a history need not be an animal",
        "conditional=True needs to know which animals were marked, and with misidentification or two marks a "
        "history need not be an animal. Leave it out.",
    ),
    Refusal(
        LATENT,
        BY_ANIMAL,
        "a history need not be an animal",
        "{} needs every history to be one animal, and with misidentification or two marks it need not be. "
        "Leave it out; if a label's values name groups, write it inside C().",
    ),
    Refusal(
        NOT_HISTORIES,
        BY_ANIMAL,
        "they need each animal's own captures",
        "{} needs individual histories. With other data, use groups and the full likelihood, or "
        "conditional=True.",
    ),
    Refusal(
        FULL,
        COVARIATES,
        "those of the animals never seen are unknown",
        "{0} is a number, a covariate of individuals, and the full likelihood would need its value for the "
        "animals never seen. Use conditional='seen' (--conditional=seen) for abundance, or conditional=True "
        "for survival alone. If its values name groups, write C({0}).",
    ),
    Refusal(
        COVARIATES,
        MIXED_FUNCTION,
        "a formula is built from the animals' and the occasions' columns apart",
        "{} mixes a covariate of individuals with a variable of another kind. Write a product with a colon, "
        "as in weight:rain, and a sum as two terms.",
    ),
    Refusal(
        SEEN,
        UNMARKED,
        "they have no histories",
        "conditional='seen' needs a history for every animal caught, but some were released unmarked. Use "
        "conditional=True, which leaves them out, or the full likelihood.",
    ),
    Refusal(
        SEEN,
        FIXED_ENTRY,
        "it has no parameter for either",
        "conditional='seen' has no parameter for N or for entry, so neither can be fixed. Leave that out.",
    ),
    Refusal(
        SADDLEPOINT,
        BY_ANIMAL,
        "there are no counts to approximate",
        "{} has an exact likelihood, animal by animal, and no counts to approximate. Use method='auto'.",
    ),
    Refusal(
        SPARSE,
        BY_ANIMAL,
        "each animal would need a list of histories of its own",
        "{} needs a pass through each animal's history, which is a recursion. Use engine='auto'.",
    ),
    Refusal(
        LATENT,
        HANDLING,
        "a lost ghost would remove an unknown animal",
        "Misidentification cannot be combined with losses or unmarked releases: a lost ghost would remove an "
        "unknown animal. Leave out either.",
    ),
    Refusal(
        LATENT,
        EXACT,
        "it would sum over every z with A z = y",
        "Misidentified and two-mark data have no exact likelihood that can be computed. Use "
        "method='saddlepoint'.",
    ),
    Refusal(
        TWO_MARKS,
        RECURSIVE,
        "any two histories might be one animal",
        "Two-mark data have no recursion, since any two histories might be one animal. Use engine='sparse'.",
    ),
    Refusal(
        TOTALS,
        OPEN_PERIODS,
        "totals say nothing of occasions",
        "Period totals say nothing of arrival within a period. Use counts per occasion, or leave out "
        "open_periods.",
    ),
    Refusal(
        TOTALS,
        P_WITHIN_PERIOD,
        "totals say nothing of occasions",
        "{} varies within a period, but the data are period totals. Use covariates of periods, or counts per "
        "occasion.",
    ),
    Refusal(
        TOTALS,
        HANDLING_WITHIN_PERIOD,
        "the likelihood depends on their occasions",
        "{} has lost recaptures and released ones, or both marked and unmarked releases. The likelihood "
        "depends on their occasions, which totals do not give. Use counts per occasion.",
    ),
    Refusal(
        TOTALS,
        MARKS_WITHIN_PERIOD,
        "the likelihood depends on their order",
        "{} gave several marks, or changed marks that may be misread. The likelihood depends on the order, "
        "which totals do not give. Use counts per occasion.",
    ),
    Refusal(
        EXACT,
        UNMARKED,
        "the unmarked pool is too large to follow",
        "The exact likelihood cannot follow animals released without a mark. Use conditional=True, which "
        "leaves them out, or method='saddlepoint'.",
    ),
    Refusal(
        BATCH_EXACT,
        SPARSE,
        "it is a recursion",
        "The exact likelihood of batch counts is a recursion. Use engine='recursive'.",
    ),
    Refusal(
        BATCH_EXACT,
        OPEN_PERIODS,
        "it steps from period to period",
        "The exact likelihood of batch counts needs periods that are closed. Use method='saddlepoint'.",
    ),
    Refusal(
        BATCH_EXACT,
        MIXED_MARKS,
        "it follows one batch at a time",
        "The exact likelihood follows one batch at a time, but here animals or their counts pass between "
        "batches. Use method='saddlepoint'.",
    ),
    Refusal(
        EXACT_TOTALS,
        JOINING_WITHIN_PERIOD,
        "the batch's size changes at unknown occasions",
        "{} adds to an older batch, or removes recaptures of its own. The exact likelihood of totals cannot "
        "follow that. Use method='saddlepoint'.",
    ),
    Refusal(
        BATCH_EXACT,
        RICH_CHAIN,
        "it follows the numbers in those three states",
        "The exact likelihood of batch counts needs marked animals that differ only in being present or "
        "away. Use method='saddlepoint'.",
    ),
    Refusal(
        RECURSIVE,
        UNMARKED_WITH_MEMORY,
        "a marked animal then depends on the catches of the unmarked",
        "The recursive engine cannot follow unmarked releases of animals that differ. Use engine='sparse', "
        "or conditional=True.",
    ),
    Refusal(
        LATENT_SPACE,
        MISIDENTIFICATION,
        "it has the paper's five states",
        "LatentSpace has the paper's five states, and so no misidentification. lmte.fit generates the "
        "misidentified histories that the data allow by itself.",
    ),
    Refusal(
        LATENT_SPACE,
        MIXTURES,
        "it has the paper's five states",
        "LatentSpace has the paper's five states, and so no classes. Make one space for each class.",
    ),
]


def those_that_hold(conditions: Mapping[str, object]) -> dict[str, str]:
    """Return the features whose conditions are true, with no place."""
    return {feature: "" for feature, holds in conditions.items() if holds}


def refusals_among(features: Mapping[str, str]) -> list[Refusal]:
    """Return the refusals that apply to some features."""
    return [refusal for refusal in REFUSALS if refusal.given in features and refusal.refused in features]


def refuse_among(features: Mapping[str, str]) -> None:
    """Raise the first refusal that applies.

    `features` maps what is asked for to its place, where a message needs one.
    """
    if found := refusals_among(features):
        raise ModelError(found[0].worded(features))
