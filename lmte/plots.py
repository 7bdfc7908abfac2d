"""Draw estimates, abundance, movement, predictions, residuals, profiles, simulation studies and days of
sampling.

Each function draws on the axes it is given, or on new ones, and returns them. They need matplotlib.
"""

from lmte.output.plots.days import days
from lmte.output.plots.diagnostics import profile, residuals
from lmte.output.plots.figures import abundance, estimates, prediction
from lmte.output.plots.states import movement
from lmte.output.plots.studies import study

__all__ = ["abundance", "days", "estimates", "movement", "prediction", "profile", "residuals", "study"]
