"""Every error that lmte raises is an `LmteError`, and every warning an `LmteWarning`."""


class LmteError(ValueError):
    """A mistake in what lmte was asked to do. The message names the place, the cause and the remedy."""


class DataError(LmteError):
    """The data or the design are impossible, or cannot be read without guessing."""


class ModelError(LmteError):
    """The model is misspecified, or does not suit the data."""


class TooLargeError(LmteError):
    """The problem is past a stated size limit."""


class LmteWarning(UserWarning):
    """Something that a user should know before trusting a result."""


class ConvergenceWarning(LmteWarning):
    """The optimiser did not reach a verified minimum."""


class EstimabilityWarning(LmteWarning):
    """The data cannot determine a parameter that the model asks for."""
