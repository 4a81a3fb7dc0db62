"""From formulas, records and random terms to a Design."""
