"""Seeded simulations. The tests run the same functions at small sizes."""
