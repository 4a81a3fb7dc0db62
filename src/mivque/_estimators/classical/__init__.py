"""The estimators of Searle's section 4. Each is a choice of sums of squares for a pair of traits."""
