"""Random vectors, and the linear outcomes through which they enter a block."""
