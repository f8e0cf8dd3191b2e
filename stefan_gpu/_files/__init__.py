"""Reading users' data, and saving and loading results."""
