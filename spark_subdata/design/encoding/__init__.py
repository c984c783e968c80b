"""From terms and levels to a frozen design, and from batches to its rows."""
