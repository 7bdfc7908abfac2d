"""Draw estimates, abundance, predictions, residuals, profiles and simulation studies.

Each function draws on the axes it is given, or on new ones, and returns them. They need matplotlib.
"""

from lmte.output.plots.diagnostics import profile, residuals
from lmte.output.plots.figures import abundance, estimates, prediction
from lmte.output.plots.studies import study

__all__ = ["abundance", "estimates", "prediction", "profile", "residuals", "study"]
