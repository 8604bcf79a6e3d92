"""The one prediction engine: quantities, standardisation, contrasts and intervals."""
