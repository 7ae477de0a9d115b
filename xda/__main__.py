"""`python -m xda`."""

from xda.cli import main

main()
