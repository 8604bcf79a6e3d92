"""The statsmodels adapter: the model and results classes that every model shares."""
