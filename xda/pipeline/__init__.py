"""The one pipeline: recognise, read, observe, screen, update, assemble."""
