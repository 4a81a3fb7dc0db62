"""What the user must be told about the data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Notes:
    """Cautions were also raised as warnings. Both kinds are shown in the summary."""

    cautions: list[str]
    remarks: list[str]
