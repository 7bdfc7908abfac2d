"""Draws from the posterior of a fit."""

from __future__ import annotations

import os
import warnings
from typing import Any

from lmte.errors import ConvergenceWarning
from lmte.fitting.record.fit_record import FitRecord
from lmte.inference.bayes.nuts import SamplerSettings, draw
from lmte.inference.bayes.posterior import PosteriorRecord, origin_of, sampling_faults
from lmte.inference.refitting import require_converged
from lmte.output.plots import diagnostics
from lmte.output.report import Extras, write_report
from lmte.output.text import Text, posterior_summary


class Posterior(PosteriorRecord):
    """The result of `Fit.sample`."""

    def summary(self) -> str:
        return Text(posterior_summary(self))

    def plot(self, what: str | None = None, ax: Any = None) -> Any:
        """A histogram of a row of `estimates`, by default the first, with an outline for each chain."""
        return diagnostics.posterior(self.draws, what, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the fit's HTML page, with its answer taken from the draws."""
        write_report(origin_of(self)[0], path, extras=Extras(posterior=self))

    def __repr__(self) -> str:
        return self.summary()


def sample(
    fit: FitRecord, sampling: SamplerSettings, workers: int | None, progress: bool | None
) -> Posterior:
    result = Posterior(fit, sampling, draw(require_converged(fit), sampling, workers, progress))
    for fault in sampling_faults(result):
        warnings.warn(f"{fit.model}: {fault}", ConvergenceWarning, stacklevel=3)
    return result
