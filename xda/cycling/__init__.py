"""Assimilation in time and inversion: what a method is given, the one time loop, and its store."""
