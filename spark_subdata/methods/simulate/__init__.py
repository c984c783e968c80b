"""The papers' simulated tables."""
