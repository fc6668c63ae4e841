"""Conditions, maxima and measures, as data with no rows. `reading.py` makes statements of them."""
