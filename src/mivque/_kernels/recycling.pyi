"""A NumPy allocator that hands large blocks out again, for the length of a fit."""

def adopt() -> object:
    """Use the allocator in this context, as a thread of a fit does, and return the one before."""

def begin() -> object:
    """Begin a fit: adopt the allocator, and keep freed blocks. Return the allocator before, for `end`."""

def end(previous: object) -> None:
    """End a fit, and go back to the `previous` allocator. After the last fit, every idle block is given back."""
