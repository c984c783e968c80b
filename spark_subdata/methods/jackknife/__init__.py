"""Subsampling with the jackknife (Wu, Zhu and Wang, section 2.3)."""
