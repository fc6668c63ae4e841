"""Bounds on the probability of windows, per family of distributions. Private, and free of Pyomo."""
