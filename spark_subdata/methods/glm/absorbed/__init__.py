"""Effects that are absorbed instead of estimated as terms: ``y ~ x | user + store:week``."""
