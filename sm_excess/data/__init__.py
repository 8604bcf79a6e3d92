"""The way in: from the user's call and data to a specification and rows."""
