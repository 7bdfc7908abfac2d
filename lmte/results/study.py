"""Run a simulation study, which shows how well a design and a model recover the truth."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from lmte.data import Design
from lmte.data.protocol import Protocol
from lmte.errors import ConvergenceWarning
from lmte.inference.simulation.study import StudyRecord, run_study
from lmte.model.specification.model import Model
from lmte.output.html import study_html
from lmte.output.plots import studies
from lmte.output.text import study_summary


class Study(StudyRecord):
    """The results of `lmte.study`."""

    def plot(self, what: str | None = None, ax: Any = None) -> Any:
        """Draw boxplots of the estimates, with coverage above and interval width below.

        `what` is a family such as "phi", by default the first. It draws on `ax`, or on new axes, and returns
        them.
        """
        return studies.study(self, what, ax=ax)

    def _repr_html_(self) -> str:
        return study_html(self)

    def __repr__(self) -> str:
        return study_summary(self)


def study(
    design: Design | Sequence[int] | Mapping[str, Any],
    model: Model | None,
    truth: Mapping[str, Any],
    kind: str | Sequence[str] = "batch",
    replicates: int = 100,
    fit: Model | Sequence[Model] | Mapping[str, Model] | None = None,
    seed: int = 1,
    *,
    by: str = "group",
    protocol: Protocol | Mapping[str, Protocol] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Simulate many studies, fit each, and tabulate how well the truth is recovered.

    Args:
        design: A design, or a mapping from names to designs to compare.
        model, truth, by: As in `lmte.simulate`.
        kind: A kind of data, or a list of kinds to compare.
        protocol: How batch marks are used, or a mapping from names to protocols to compare.
        fit: The model or models to fit; by default the one simulated.
        seed: One seed gives the same results however the work is shared out.
        workers: The number of processes; by default one for each core.
        executor: Any `concurrent.futures` executor, or a Dask client, to use instead.
        checkpoint: A file that keeps each finished replicate. The same call again resumes from it.
        progress: Whether to show a progress bar; by default, on a terminal or in a notebook.
        options: The other arguments of `lmte.fit`.
    """
    running = {"workers": workers, "executor": executor, "checkpoint": checkpoint, "progress": progress}
    scenarios, models, records, levels = run_study(
        design, model, truth, kind, fit, by, protocol, options, replicates=replicates, seed=seed, **running
    )
    result = Study(scenarios, models, records, levels)
    if len(result.failures):
        total = replicates * len(scenarios) * len(models)
        message = f"{len(result.failures)} of {total} fits failed; .failures says why."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result
