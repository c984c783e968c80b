"""Streaming IBOSS selection (Wang, Yang and Stufken 2019, Algorithm 1)."""
