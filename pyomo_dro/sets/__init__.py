"""What is known of a distribution: of one number in `scalar/`, and of several in `vector/`."""
