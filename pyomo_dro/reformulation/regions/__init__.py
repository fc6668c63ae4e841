"""Rows with no adversary in them: those of a region that was computed beforehand."""
