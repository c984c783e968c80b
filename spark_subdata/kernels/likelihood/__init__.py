"""The arrays that a likelihood is computed from, and the sums over them."""
