"""What a model is: its records, incidence matrices, patterns of traits and parameters."""
