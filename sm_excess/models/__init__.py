"""The parametric models."""
