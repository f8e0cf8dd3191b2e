"""Monte Carlo studies: many runs from one seed."""
