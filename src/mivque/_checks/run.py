"""Every check of a model, run once when it is built."""

from mivque._building.inputs import Inputs
from mivque._checks import groups, records
from mivque._design.design import Design
from mivque._errors import warn

CHECKS = [*records.CHECKS, *groups.CHECKS]


def check_model(design: Design, inputs: Inputs) -> None:
    """Warn of whatever the checks find."""
    for check in CHECKS:
        for caution in check(design, inputs):
            warn(caution)
