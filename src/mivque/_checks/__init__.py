"""Checks of the data, the model and the results. Each is one function that yields its cautions."""
