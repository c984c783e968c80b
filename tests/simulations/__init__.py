"""Seeded simulations. The tests run them small, and the studies in benchmarks/ run them long."""
