"""A second stage in arrays, with no Pyomo: its reactions, and its worst points and laws."""
