"""Unknown-parent groups whose effects the records cannot show."""

from mivque._checks.check import Check

CHECKS: list[Check] = []
