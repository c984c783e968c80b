"""Newton's method for likelihoods, and coordinate descent along a path of penalties."""
