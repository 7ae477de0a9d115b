"""Assimilation in time: one loop, the methods that it runs, and toy models."""

from xda.cycling.doors import cycle, smooth

__all__ = ["cycle", "smooth"]
