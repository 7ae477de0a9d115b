"""Estimating the options that were left out, and judging a method on withheld observations."""
