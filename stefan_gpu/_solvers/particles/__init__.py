"""Systems of n particles: `march` for Brownian paths, and `corridor` for all others."""
