"""Randomised experiments, from raw events."""
