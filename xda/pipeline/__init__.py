"""The steps of one analysis. `analysis.analyze` shows them in order."""
