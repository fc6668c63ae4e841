"""The dual of each worst case as rows: "paper" and "tight"."""
