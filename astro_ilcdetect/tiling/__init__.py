"""Cutting a sky into flat pieces, and running the pieces on threads or on a cluster."""
