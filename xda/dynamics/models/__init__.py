"""Small models, and tools for twin experiments. `xda.models` is their door."""
