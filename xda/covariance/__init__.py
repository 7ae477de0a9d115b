"""B, R, localization and inflation."""
