"""From a Dataset to roles, positions and interpolation weights."""
