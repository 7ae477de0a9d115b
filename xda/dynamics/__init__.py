"""Assimilation in time: one loop, the methods that it runs, and toy models."""

from xda.dynamics.doors import cycle, smooth

__all__ = ["cycle", "smooth"]
