"""Horizontal geometry: positions and interpolation weights, one file for each kind of grid."""
