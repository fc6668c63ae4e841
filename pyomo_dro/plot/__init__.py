"""Pictures. Each function draws on the Axes that it is given, or on a new one, and returns it."""

from pyomo_dro.plot.backtests import backtest, reliability
from pyomo_dro.plot.blocks import region, window
from pyomo_dro.plot.laws import worst_law
from pyomo_dro.plot.peaks import chromatogram
from pyomo_dro.plot.sets import envelope

__all__ = ["backtest", "chromatogram", "envelope", "region", "reliability", "window", "worst_law"]
