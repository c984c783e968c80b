"""Paths, and reading and writing them: by pyarrow where it has access, and else through Spark."""
