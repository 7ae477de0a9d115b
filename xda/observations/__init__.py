"""Reading, matching and checking observations."""
