"""The pieces of rows that the kinds of vector share."""
