"""The catalogue: its rows, columns, flags and names."""
