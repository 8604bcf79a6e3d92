"""Non-parametric net survival, as cancer registries report it."""
