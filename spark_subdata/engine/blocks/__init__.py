"""Splitting rows into blocks, and handing each to a method's local step."""
