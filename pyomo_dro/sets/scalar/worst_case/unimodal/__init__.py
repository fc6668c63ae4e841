"""The family of distributions with one peak."""
