"""What a check of a model is."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from mivque._building.inputs import Inputs
from mivque._design.design import Design

# It yields a caution for each thing that it finds, and is listed in its file's CHECKS.
Check: TypeAlias = Callable[[Design, Inputs], Iterable[str]]
