"""Times every contender in one run, and sets the ratios beside their targets."""
