"""`solve`: refine the blocks of a model until a gap is proven. Private."""

from pyomo_dro import _pickles

__getattr__ = _pickles.old_names(__name__)
