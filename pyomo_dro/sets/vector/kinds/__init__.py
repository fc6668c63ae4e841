"""A file for each kind of vector, with its worst cases and its rows. `base.py` is the interface."""
