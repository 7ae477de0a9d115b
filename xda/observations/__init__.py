"""y and H: the table of observations, the operators that predict them, and quality control."""
