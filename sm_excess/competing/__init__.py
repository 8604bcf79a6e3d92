"""Competing risks: regression on the cumulative incidence, and its non-parametric estimate."""
