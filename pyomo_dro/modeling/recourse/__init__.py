"""The second stage, and `uncertain`, which makes a model that exists robust."""
