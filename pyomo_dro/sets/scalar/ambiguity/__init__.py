"""What users declare: ambiguity sets and envelopes. Free of Pyomo."""
