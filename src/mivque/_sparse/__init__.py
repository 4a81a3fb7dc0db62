"""Sparse symmetric matrices made of small blocks: analysis, factor, selected inverse and sweep."""
