"""The jackknife, its limit in the delta method, and the multiplier bootstrap."""
