"""From a driver or a common path to what a backend needs for making it."""
