"""The mixed model equations of a design, and three ways to solve them: sparse, iterative and dense."""
