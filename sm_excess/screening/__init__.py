"""Screening trials: the stage-shift model and the SEER*Stat reader."""
