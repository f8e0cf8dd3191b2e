"""Conditional sampling: only the paths are drawn, and the initial position is integrated out."""
