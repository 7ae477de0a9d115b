"""4D-Var: the trajectory that best fits a background and a window of observations."""
