"""Arrays in, arrays out: the compiled arithmetic."""
