"""REML and ML: MIVQUE iterated to its fixed point, by average-information steps inside the parameter space."""
