"""Combining bands before a search: which cover a place, a common beam, and nulling."""
