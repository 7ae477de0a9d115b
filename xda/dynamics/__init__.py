"""Assimilation in time."""
