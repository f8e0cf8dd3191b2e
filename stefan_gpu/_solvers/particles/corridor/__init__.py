"""Fractional and given paths, read in passes that keep the points near the boundary."""
