"""What the user must be told about the data, and the checks that find likely slips in them."""

import re

import numpy as np

from mivque._arrays import Floats
from mivque._errors import counted, quoted, warn

CLASS_WORDS = (
    "herd|flock|farm|year|season|group|block|pen|site|batch|line|parity|lact|litter|sire|dam|mother|month|"
    "plot|rep|trial|treatment|breed|family|hys|cg|location|cohort|animal|id"
)


class Notes:
    """Cautions are also raised as warnings. Both kinds are shown in the summary."""

    def __init__(self) -> None:
        self.cautions: list[str] = []
        self.remarks: list[str] = []

    def caution(self, message: str) -> None:
        if message not in self.cautions:
            self.cautions.append(message)
            warn(message)

    def check_for_codes(self, name: str, values: Floats, is_trait: bool) -> None:
        """A run of nines or a pile of zeros, far outside the other values, is likely a missing code."""
        values = values[~np.isnan(values)]
        for extreme in {values.min(), values.max()} if len(values) else ():
            others = values[values != extreme]
            count = len(values) - len(others)
            is_code = re.fullmatch(r"-9+|99+", f"{extreme:.15g}") or (is_trait and extreme == 0 and count > 1)
            if not is_code or len(others) < 3 or others.min() == others.max():
                continue
            gap = np.abs(others - extreme).min()
            is_count = extreme == 0 and gap == 1
            if abs(others.mean() - extreme) > 3.5 * others.std() and gap > others.std() / 2 and not is_count:
                self.caution(
                    f"Column {quoted(name)} has {extreme:g} on {counted(count, 'row')}, far from its other values "
                    f"({others.min():g} to {others.max():g}). It was used as data. If it means missing, declare "
                    f"it with missing={extreme:g}."
                )

    def check_for_class(self, name: str, values: Floats) -> None:
        """Whole numbers under a name such as herd or year are likely a class."""
        distinct = np.unique(values[~np.isnan(values)])
        words = re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()
        named = re.search(rf"(?<![a-z])(?:{CLASS_WORDS})(?![a-z])|year|herd|lactation", words)
        if named and len(distinct) > 2 and (distinct == np.round(distinct)).all():
            self.caution(
                f"{quoted(name)} holds whole numbers and is fitted as a covariate, with one slope. For an effect "
                f"of each level write C({name}). If a slope is meant, I({name}) says so."
            )
