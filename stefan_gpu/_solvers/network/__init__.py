"""Simulates networks of banks or of types."""
