"""Covariances between the levels of a random term: from a pedigree, from markers, or given."""
