"""`solve`, and its particle method, which extrapolates conditional sampling on nested grids."""
