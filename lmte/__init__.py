from lmte import datasets
from lmte.data import BatchCounts, Design, Groups, Histories, TwoMarkHistories
from lmte.errors import DataError, LmteError, LmteWarning, TooLargeError
