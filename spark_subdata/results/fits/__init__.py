"""One class for each kind of result."""
