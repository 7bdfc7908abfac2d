"""Draw estimates, abundance, predictions, residuals, profiles, simulation studies and days of sampling.

Each function draws on the axes it is given, or on new ones, and returns them. They need matplotlib.
"""

from lmte.output.plots.days import days
from lmte.output.plots.diagnostics import profile, residuals
from lmte.output.plots.figures import abundance, estimates, prediction
from lmte.output.plots.studies import study

__all__ = ["abundance", "days", "estimates", "prediction", "profile", "residuals", "study"]
