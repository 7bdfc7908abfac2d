"""Estimate abundance, survival and temporary emigration from capture-recapture data.

The identity of the animals may be latent, as it is with batch marks. The names here, and those of
`lmte.datasets` and `lmte.plots`, are the public interface. The subpackages are internal.
"""

from lmte import datasets, plots
from lmte.data import BatchCounts, Design, Groups, Histories, StateCounts, TwoMarkHistories
from lmte.data.by_state.stratified import StratifiedCounts
from lmte.data.protocol import Protocol
from lmte.engines.sparse.latent_space import LatentSpace
from lmte.errors import (
    ConvergenceWarning,
    DataError,
    EstimabilityWarning,
    LmteError,
    LmteWarning,
    ModelError,
    TooLargeError,
)
from lmte.inference.checks.assumptions import assumptions
from lmte.model.specification.model import Model
from lmte.model.specification.model_sets import models
from lmte.observation.plan import loglik
from lmte.observation.simulation import simulate
from lmte.output.files.spreadsheet import write_csv
from lmte.readers import read
from lmte.results.comparison import Comparison, compare
from lmte.results.fit import Fit, fit, fit_custom, load
from lmte.results.study import Study, study
from lmte.version import __version__

__all__ = [
    "BatchCounts",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "Design",
    "EstimabilityWarning",
    "Fit",
    "Groups",
    "Histories",
    "LatentSpace",
    "LmteError",
    "LmteWarning",
    "Model",
    "ModelError",
    "Protocol",
    "StateCounts",
    "StratifiedCounts",
    "Study",
    "TooLargeError",
    "TwoMarkHistories",
    "__version__",
    "assumptions",
    "compare",
    "datasets",
    "fit",
    "fit_custom",
    "load",
    "loglik",
    "models",
    "plots",
    "read",
    "simulate",
    "study",
    "write_csv",
]
