"""Every error that lmte raises is an `LmteError`, and every warning an `LmteWarning`."""

import re

# Every control character but the tab and the end of a line.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\r(?!\n)")


def printable(text: str) -> str:
    """Return text with its control characters spelled out, so that a terminal does not obey them.

    Names come from files, and an escape code in one could rewrite the screen.
    """
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


class LmteError(ValueError):
    """A mistake in what lmte was asked to do. The message names the place, the cause and the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__())


class DataError(LmteError):
    """The data or the design are impossible, or cannot be read without guessing."""


class ModelError(LmteError):
    """The model is misspecified, or does not suit the data."""


class TooLargeError(LmteError):
    """The problem is past a stated size limit."""


class LmteWarning(UserWarning):
    """Something that a user should know before trusting a result."""

    def __str__(self) -> str:
        return printable(super().__str__())


class ConvergenceWarning(LmteWarning):
    """The optimiser did not reach a verified minimum."""


class EstimabilityWarning(LmteWarning):
    """The data cannot determine a parameter that the model asks for."""
