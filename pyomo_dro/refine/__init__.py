"""`solve`: refine the blocks of a model until a gap is proven. Private."""

from pyomo_dro.compatibility import pickles

__getattr__ = pickles.old_names(__name__)
