"""What the solvers and the studies return."""
