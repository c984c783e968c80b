"""One module per method: its local step beside its combination rule."""
