"""Populations with known parameters, for the demonstration, the tests and the benchmarks."""

from mivque._simulation.population import simulate

__all__ = ["simulate"]
