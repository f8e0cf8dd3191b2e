"""The kernels' arithmetic as array code."""
