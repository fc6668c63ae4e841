"""The rows of an outcome, whose deviation depends on the decisions."""
