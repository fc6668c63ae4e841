"""Checks of input, labels, array types and Ctrl-C, which every layer uses. Private."""
