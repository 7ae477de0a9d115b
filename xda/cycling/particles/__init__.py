"""Methods that do not take the posterior for Gaussian."""
