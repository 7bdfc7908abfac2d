"""Designs and counts are validated here, and are immutable afterwards."""

from lmte.data.batch import BatchCounts, columns_of
from lmte.data.by_state.state_counts import StateCounts
from lmte.data.design import Design, calendar_of
from lmte.data.groups import Data, Groups, group_names, kind_of, samples_of
from lmte.data.histories import Histories, Records, TwoMarkHistories, distinct
from lmte.data.linked import LinkedCounts
from lmte.data.sample import Sample

__all__ = [
    "BatchCounts",
    "Data",
    "Design",
    "Groups",
    "Histories",
    "LinkedCounts",
    "Records",
    "Sample",
    "StateCounts",
    "TwoMarkHistories",
    "calendar_of",
    "columns_of",
    "distinct",
    "group_names",
    "kind_of",
    "samples_of",
]
