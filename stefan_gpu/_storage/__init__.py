"""Results and study folders on disk."""
