"""Compiled kernels, one operation a file. They trust their callers to pass valid indices."""
