"""The places where tasks run: local threads and Spark."""
