"""`solve`: refine the blocks of a model until a gap is proven. Private."""
