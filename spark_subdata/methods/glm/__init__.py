"""Generalised linear models on all rows."""
