"""What a check of a model is."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from mivque._building.inputs import Inputs
from mivque._design.design import Design

Check: TypeAlias = Callable[[Design, Inputs], Iterable[str]]
