"""The one writer through which rows go, into Pyomo components or into arrays."""

from pyomo_dro.reformulation.writer.base import Accuracy, DrawsAs, Writer
from pyomo_dro.reformulation.writer.forms import Forms
from pyomo_dro.reformulation.writer.length import length
from pyomo_dro.reformulation.writer.linear import Linear, total

__all__ = ["Accuracy", "DrawsAs", "Forms", "Linear", "Writer", "length", "total"]
