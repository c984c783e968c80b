"""What the methods return."""

from . import saved_format  # noqa: F401  It tells the storage how each kind of result is saved.
