"""One generalised linear model for each group."""
