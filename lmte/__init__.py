from lmte import datasets
from lmte.data import BatchCounts, Design, Groups, Histories, TwoMarkHistories
from lmte.errors import DataError, LmteError, LmteWarning, TooLargeError
from lmte.engines.latent_space import LatentSpace
from lmte.engines.likelihood import loglik
from lmte.fitting.fit import fit
from lmte.model.simulation import simulate
from lmte.model.spec import Model
