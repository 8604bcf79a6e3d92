"""The one likelihood, and the frailty and penalty layers over it."""
