"""Choosing informative rows, and fitting on them (Wang, Yang and Stufken 2019; Wang 2019)."""
