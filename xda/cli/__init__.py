"""The command line: `xda analyze` and `xda inspect`."""

from xda.cli.commands import main

__all__ = ["main"]
