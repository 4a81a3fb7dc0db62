"""B_ij = tr(P V_i P V_j) exactly, from one sweep over the factor.

B is a second derivative of the log determinant. With D_i the derivative of C, it is tr(C^-1 D_i C^-1 D_j),
which the sweep gives, plus a part within each covariance matrix, which needs only the selected inverse.
"""

from typing import NamedTuple

import numpy as np

from mivque._arrays import Floats, symmetrised
from mivque._equations.factored import Factored
from mivque._kernels import traces
from mivque._traces.first import first_traces, fitted_variances, residual_forms
from mivque._traces.identities import known_products


class Swept(NamedTuple):
    expectations: Floats
    loss: float  # the factor by which cancellation has magnified their rounding


def _whitened_basis(equations: Factored, term: int) -> Floats:
    """Lambda^-1 E_i Lambda^-T, for each parameter of a term."""
    inverse_root = equations.inverse_roots[term]
    return inverse_root @ equations.design.parameters.basis(term) @ inverse_root.T


def _derivative_tables(equations: Factored) -> Floats:
    """Tables x parameters x order x order: the tables of each D_i, but for its sign."""
    system = equations.system
    parameters = equations.design.parameters
    tables = np.zeros((len(system.matrix.shapes), len(parameters), system.order, system.order))
    for number, term in enumerate(equations.design.terms):
        table = tables[system.record_tables + number]
        table[parameters.of(number), : term.width, : term.width] = _whitened_basis(equations, number)
    tables[:, parameters.residual] = equations.record_tables(residual_forms(equations))
    return tables


def _within_matrices(equations: Factored, table_sums: Floats) -> Floats:
    """tr(S^-1 S_i S^-1 S_j) - 2 tr(C^-1 T' Q_i S_j S^-1 T), for each covariance matrix S with its incidence T."""
    design = equations.design
    parameters = design.parameters
    patterns = design.patterns
    within = np.zeros((len(parameters), len(parameters)))
    for number, term in enumerate(design.terms):
        whitened = _whitened_basis(equations, number)
        sums = table_sums[equations.system.record_tables + number, : term.width, : term.width]
        remainder = term.size * np.eye(term.width) - 4 * symmetrised(sums)
        of_term = parameters.of(number)
        within[of_term, of_term] = traces.general(whitened[:, None], (whitened @ remainder)[:, None])

    explained = equations.residual_inverses @ fitted_variances(equations, table_sums)
    remainders = patterns.counts[:, None, None] * np.eye(len(design.traits)) - 2 * explained
    forms = residual_forms(equations)
    for residual_class in range(parameters.residual_classes):
        number = parameters.terms + residual_class
        is_in_class = patterns.residual_class == residual_class
        class_forms = forms[is_in_class][:, parameters.structure[parameters.residual] == number]
        products = parameters.basis(number)[:, None] @ remainders[is_in_class]
        of_class = parameters.of(number)
        within[of_class, of_class] = traces.general(class_forms.swapaxes(0, 1), products)
    return symmetrised(within)


def swept_expectations(equations: Factored) -> Swept:
    table_sums = equations.factor.table_sums()
    within = _within_matrices(equations, table_sums)
    known = known_products(equations.design, equations.at, first_traces(equations, table_sums))
    swept = np.setdiff1d(np.arange(len(within)), known.implied)
    sweep = equations.factor.double_traces(_derivative_tables(equations)[:, swept])

    b = np.zeros(within.shape)
    b[np.ix_(swept, swept)] = sweep + within[np.ix_(swept, swept)]
    for rows in (swept, known.implied):
        columns = known.images[rows] - b[np.ix_(rows, swept)] @ known.directions[swept]
        b[np.ix_(rows, known.implied)] = columns
        b[np.ix_(known.implied, rows)] = columns.T

    sizes_of_parts = np.abs(np.diag(within))
    sizes_of_parts[swept] = np.diag(sweep)
    losses = sizes_of_parts / np.maximum(np.diag(b), 1e-30 * sizes_of_parts + 1e-300)
    return Swept(symmetrised(b), float(losses.max()))
