"""Questions about Pyomo's expressions, and the uses of its private parts. Private."""
