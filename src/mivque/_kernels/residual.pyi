"""The matrices of the quadratics in the residuals, one block per pattern of traits."""

from mivque._arrays import Floats, Indices

def quadratic_blocks(
    inverses: Floats, pattern_class: Indices, parameter_class: Indices, rows: Indices, columns: Indices
) -> Floats:
    """Henderson's p_i p_i' (eq. 25) and p_i p_j' + p_j p_i' (eq. 26), where p_i is a column of R^-1.

    Parameters
    ----------
    inverses
        Patterns x traits x traits: each pattern's block of R^-1, zero for the traits that it lacks.
    pattern_class, parameter_class : int64
        The residual class of each pattern and of each parameter.
    rows, columns : int64
        The traits i and j of each parameter.

    Returns
    -------
    Floats
        Patterns x parameters x traits x traits, zero where the two classes differ.
    """
