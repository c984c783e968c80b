"""Work by key. No task and no driver holds all the keys."""
