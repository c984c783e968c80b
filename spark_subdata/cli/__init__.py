"""The spark-subdata command and job configuration."""
