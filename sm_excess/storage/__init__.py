"""The saved form of results: a schema of plain data, and its readers and writers."""
