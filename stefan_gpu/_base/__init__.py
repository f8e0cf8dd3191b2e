"""What every layer uses, and knows nothing of the problem."""
