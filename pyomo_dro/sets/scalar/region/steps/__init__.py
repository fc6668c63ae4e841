"""Regions as boxes on a grid."""
