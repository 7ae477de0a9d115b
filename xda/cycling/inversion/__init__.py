"""Parameters from observations, with a forward model that needs no adjoint."""
