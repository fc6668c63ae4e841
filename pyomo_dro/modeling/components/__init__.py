"""The Pyomo components, with their arguments and certificates."""
