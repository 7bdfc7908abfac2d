"""An open model puts N too high if the population is closed, and the interval of N must allow for that.

Entry cannot be below 0, nor survival above 1, so in a closed population every error adds to N.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmte.fitting.record.tables import POSSIBLY_CLOSED, EstimateTable
from lmte.fitting.record.warning_records import warning
from lmte.model.specification.names import family_of, is_first_period, size_name

# In standard errors. Several values are judged at once, and the penalty holds each about one from its edge.
_CLEAR = 2.5
MAY_BE_CLOSED = warning(
    "may be closed",
    "The data show no clear entry or death. If there was none, an open model puts N too high, so its lower "
    "limit is that of the first period's abundance. Compare closed=True.",
    ["N"],
)


def may_be_closed(estimates: EstimateTable) -> bool:
    """Say whether most animals were there from the start, and no later entry or death is clearly above 0."""
    first = [i for i, name in enumerate(estimates.names) if is_first_period(name, "gamma")]
    if "N" not in estimates.names or not first or not all(estimates.estimate[i] > 0.5 for i in first):
        return False
    families = np.array([family_of(name) for name in estimates.names])
    later, survival = families == "gamma", families == "phi"
    later[first] = False
    turnover = np.where(survival, 1 - estimates.estimate, estimates.estimate)
    return later.any() and survival.any() and not (turnover > _CLEAR * estimates.se)[later | survival].any()


def allowing_for_closure(estimates: EstimateTable, abundance: EstimateTable) -> EstimateTable:
    """Lower the interval of each N to that of the first period's abundance, which is N if nobody enters."""
    lowers = zip(abundance.names, np.nan_to_num(abundance.lower))
    by_size = {size_name(name): lower for name, lower in lowers if is_first_period(name, "available")}
    by_size.setdefault("N", sum(by_size.values()))
    reach = np.array([by_size.get(name, np.inf) for name in estimates.names])
    lower = np.minimum(estimates.lower, np.fmax(reach, estimates.floor))
    return replace(
        estimates, lower=lower, method=np.where(lower < estimates.lower, POSSIBLY_CLOSED, estimates.method)
    )
