"""Sets of distributions of one number, their worst cases and their regions. No Pyomo is used."""
