"""The adversary's problem, in NumPy. Private, and free of Pyomo."""
