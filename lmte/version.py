"""The version of lmte is set here."""

__version__ = "0.1.0"
