"""Regions as convex polygons, traced along their boundary."""
