"""The pyomo-dro command: arguments, file reading and printing. Private."""
