"""A model that is a separate program, with its own restart files."""
