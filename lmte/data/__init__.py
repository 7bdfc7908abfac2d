"""Validated, immutable designs and counts."""

from lmte.data.batch import BatchCounts
from lmte.data.design import Design
from lmte.data.groups import Data, Groups, Sample, kind_of, samples_of
from lmte.data.histories import Histories, Records, TwoMarkHistories
from lmte.data.linked import LinkedCounts

__all__ = [
    "LinkedCounts",
    "BatchCounts",
    "Data",
    "Design",
    "Groups",
    "Histories",
    "Records",
    "Sample",
    "TwoMarkHistories",
    "kind_of",
    "samples_of",
]
