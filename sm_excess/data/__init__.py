"""Reading and checking the user's call and data, into a specification and rows."""
