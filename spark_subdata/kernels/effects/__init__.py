"""The normal equations of absorbed effects, once the largest has been eliminated, and their solution."""
