"""The noise N: everything in the maps that is not a component, measured from the residual."""
