"""Stage shift in screening trials."""
