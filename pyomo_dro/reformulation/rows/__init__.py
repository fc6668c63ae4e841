"""The variables and rows of a block. Private."""
