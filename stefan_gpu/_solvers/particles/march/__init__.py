"""Brownian particles, refined only where they come near the boundary."""
