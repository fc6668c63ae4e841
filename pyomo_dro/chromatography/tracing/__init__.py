"""Take a detector's trace apart: its baseline, its peaks, and what is left over.

`measuring.measure` is the way in. Behind it, times count samples on an even grid.
"""
