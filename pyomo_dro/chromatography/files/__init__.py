"""Readers of peak tables and elution curves. Private."""
