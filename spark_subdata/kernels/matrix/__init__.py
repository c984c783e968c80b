"""The model matrix behind one interface, whether its columns are dense or sparse."""
