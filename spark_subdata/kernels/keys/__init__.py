"""Numbering keys, and summing the rows that share a number."""
