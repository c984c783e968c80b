"""Penalties on standardised coefficients."""
