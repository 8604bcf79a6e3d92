"""The registry's report: one table of every group, period and time, as CSV or as a web page."""
