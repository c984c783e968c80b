"""Margins and means: averages over rows of what a fit predicts when some variables are set."""
