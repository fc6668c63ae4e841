"""The one writer through which the rows of outcomes, shortages and measures go."""

from pyomo_dro.formulations.writer.base import Accuracy, DrawsAs, Writer
from pyomo_dro.formulations.writer.length import length
from pyomo_dro.formulations.writer.linear import Linear, total

__all__ = ["Accuracy", "DrawsAs", "Linear", "Writer", "length", "total"]
