"""Sparse approximate inverses of a correlation matrix, one row at a time (Battey and others 2018)."""
