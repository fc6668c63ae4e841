"""Solve a model without the copies of its second stages, by cuts and worst points.

One variable stands in for each measure of a second stage, in the *master problem*. Each round
solves that, finds a law under which its plan costs more than the variable says, and adds a row.
"""
