"""Estimates without a model: net survival and cumulative incidence."""
