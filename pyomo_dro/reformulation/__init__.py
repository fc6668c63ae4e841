"""Turn a statement into rows and cones. Private."""
