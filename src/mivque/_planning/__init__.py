"""The precision that a design will give, before any record is taken."""

from mivque._planning.plan import plan

__all__ = ["plan"]
