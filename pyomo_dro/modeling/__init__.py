"""The words that users write, and the Pyomo components that take them."""
