"""What the workers of a fit build from its design."""

from collections.abc import Callable

from mivque._design.design import Design
from mivque._equations.forms import Forms
from mivque._runtime.workers import Workers as Workers

Builder = Callable[[Design], Forms]
