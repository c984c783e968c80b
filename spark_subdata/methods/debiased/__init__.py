"""Distributed debiased estimates and tests (Battey, Fan, Liu, Lu and Zhu 2018)."""
