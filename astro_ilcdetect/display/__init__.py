"""Plots, printed tables and the report page."""
