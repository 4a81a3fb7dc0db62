"""The IDs that label the rows of genotypes or of a matrix."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mivque._arrays import Indices
from mivque._errors import InputError, listed
from mivque._io.columns import labels


def coded_ids(frame: pd.DataFrame, column: object) -> tuple[Indices, pd.Index]:
    """Each row's code and the ID of each code, for readers that have no text= to offer as a remedy."""
    try:
        return labels(frame, column, ids=True)
    except InputError as error:
        fault = str(error).partition(". ")[0].rstrip(".")
        raise InputError(f"{fault}. Write the IDs in full, as text.") from None


def id_labels(ids: Iterable[object], what: str) -> pd.Index:
    """IDs as text, each present and none repeated."""
    codes, distinct = coded_ids(pd.DataFrame({what: pd.Series(list(ids), dtype=object)}), what)
    if (codes < 0).any():
        raise InputError(f"Row {np.argmax(codes < 0) + 1} of the {what} has no ID. Give every row one.")
    if len(distinct) < len(codes):
        repeated = distinct[np.bincount(codes) > 1]
        raise InputError(f"The {what} has the ID {listed(repeated)} more than once. Keep one row for each.")
    return distinct
