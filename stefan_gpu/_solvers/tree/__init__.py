"""The Donsker tree, its lattice and its increments."""
