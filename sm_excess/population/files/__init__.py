"""Reading a table from text, a workbook, a Stata data set or an archive."""
