"""The statsmodels model and results classes that every model shares."""
