"""The traces s and B and other elements of the inverse: exact, from differences, or from draws."""
