"""`solve`, and its method by particles: conditional sampling on nested grids, extrapolated."""
