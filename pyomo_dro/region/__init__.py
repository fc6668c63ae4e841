"""The feasible windows of a sum of terms, as steps or polygons. Private, and free of Pyomo."""
