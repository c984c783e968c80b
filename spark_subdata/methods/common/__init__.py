"""What several methods need: binding a model to a table, the exact likelihood fit, and doubts."""
