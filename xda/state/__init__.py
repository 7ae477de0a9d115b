"""x: what the variables of a Dataset are, where their values lie, and their form as arrays."""
