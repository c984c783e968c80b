"""From a formula and a table's columns to a model matrix, in NumPy or in SQL."""
