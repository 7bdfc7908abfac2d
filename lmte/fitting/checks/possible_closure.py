"""An open model of a population that may be closed.

Entry cannot be below 0, nor survival above 1, so if the population is closed, every error adds to N.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmte.fitting.record.fit_record import WarningRecord
from lmte.fitting.record.tables import EstimateTable
from lmte.model.specification.parameter_types import family_of

# In standard errors. Several values are judged at once, and the penalty holds each about one from its edge.
_CLEAR = 2.5
MAY_BE_CLOSED = WarningRecord(
    "closure",
    "The data show no clear entry or death. If there was none, an open model puts N too high, so its lower "
    "limit is that of the first period's abundance. Compare closed=True.",
)


def may_be_closed(estimates: EstimateTable) -> bool:
    first = [i for i, name in enumerate(estimates.names) if name.startswith(("gamma[1]", "gamma[1,"))]
    if "N" not in estimates.names or not first or not all(estimates.estimate[i] > 0.5 for i in first):
        return False
    families = np.array([family_of(name) for name in estimates.names])
    later, survival = families == "gamma", families == "phi"
    later[first] = False
    turnover = np.where(survival, 1 - estimates.estimate, estimates.estimate)
    return later.any() and survival.any() and not (turnover > _CLEAR * estimates.se)[later | survival].any()


def allowing_for_closure(estimates: EstimateTable, abundance: EstimateTable) -> EstimateTable:
    """With no entry, N is the first period's abundance, so its interval must reach as low."""
    by_group = {
        "N" + name.removeprefix("available[1").replace(",", "[", 1).removeprefix("]"): lower
        for name, lower in zip(abundance.names, np.nan_to_num(abundance.lower))
        if name.startswith(("available[1]", "available[1,"))
    }
    by_group.setdefault("N", sum(by_group.values()))
    reach = np.array([by_group.get(name, np.inf) for name in estimates.names])
    return replace(estimates, lower=np.minimum(estimates.lower, np.fmax(reach, estimates.floor)))
