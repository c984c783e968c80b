"""Predictions: as SQL expressions on Spark, so that they need no Python worker, and by NumPy elsewhere."""
