"""Likelihoods, their maximum, and the covariance of the estimate."""
