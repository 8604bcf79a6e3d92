"""Tables in files, however they were saved."""
