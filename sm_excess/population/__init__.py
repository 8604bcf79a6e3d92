"""Population mortality: the life table and its file readers."""
