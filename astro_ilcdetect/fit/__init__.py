"""The likelihood of the components, and the search that maximises it."""
