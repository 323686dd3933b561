"""Numerics on plain arrays: kernel design, compiled filters, weights and noise. Private."""
