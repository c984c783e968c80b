"""Parquet files, read by the tasks themselves so that no row crosses the JVM."""
