"""Direct, Krylov and Gauss-Newton solves."""
