"""Judge a solution on data that it has not seen."""
