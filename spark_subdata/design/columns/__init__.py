"""Arrow columns as a model sees them: numbers, levels, vectors, keys and times."""
