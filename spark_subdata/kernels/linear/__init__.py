"""Moments, and the least squares that follow from them."""
