"""The command line."""

from xda.cli.commands import main

__all__ = ["main"]
