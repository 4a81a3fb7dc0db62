"""The IDs that label the rows of genotypes or of a matrix."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mivque._errors import InputError, listed
from mivque._io.columns import labels


def id_labels(ids: Iterable[object], what: str) -> pd.Index:
    """IDs as text, each present and none repeated."""
    try:
        codes, distinct = labels(pd.DataFrame({what: pd.Series(list(ids), dtype=object)}), what, ids=True)
    except InputError as error:  # its remedy is for records
        fault = str(error).partition(". ")[0].rstrip(".")
        raise InputError(f"{fault}. Write the IDs in full, as text.") from None
    if (codes < 0).any():
        raise InputError(f"Row {np.argmax(codes < 0) + 1} of the {what} has no ID. Give every row one.")
    if len(distinct) < len(codes):
        repeated = distinct[np.bincount(codes) > 1]
        raise InputError(f"The {what} has the ID {listed(repeated)} more than once. Keep one row for each.")
    return distinct
