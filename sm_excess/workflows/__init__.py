"""Analyses made of several fits, or of a fit and an estimate."""
