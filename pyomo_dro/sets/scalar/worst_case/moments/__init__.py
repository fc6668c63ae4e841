"""The family of distributions with moments, an envelope and confidence sets."""
