"""From records, formulas and random terms to incidence matrices, patterns and parameters."""
