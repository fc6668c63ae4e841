"""What is known of a vector's joint law: a file per kind. `base.py` is the interface."""
