"""The dense definitions, written from the textbook and sharing no code with the package."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg


def tabular(pedigree):
    """A, for a frame of animal, sire and dam in which parents come first."""
    ids = [str(name) for name in pedigree.iloc[:, 0]]
    place = {name: i for i, name in enumerate(ids)}
    a = np.zeros((len(ids) + 1, len(ids) + 1))
    for i, (sire, dam) in enumerate(pedigree.iloc[:, 1:3].itertuples(index=False)):
        s, d = place.get(str(sire), -1), place.get(str(dam), -1)
        a[i, :i] = a[:i, i] = (a[s, :i] + a[d, :i]) / 2
        a[i, i] = 1 + a[s, d] / 2
    return pd.DataFrame(a[:-1, :-1], ids, ids)


def with_phantoms(pedigree, records, parent="dam"):
    """The pedigree and the records, with a new founder written in wherever a recorded animal lacks that parent."""
    pedigree, records = pedigree.astype(object), records.astype({parent: object})
    animal = pedigree.columns[0]
    lacking = pedigree[parent].isna() & pedigree[animal].isin(records["animal"])
    pedigree.loc[lacking, parent] = f"{parent} of " + pedigree.loc[lacking, animal]
    records[parent] = records["animal"].map(pedigree.set_index(animal)[parent])
    return pd.concat([pd.DataFrame({animal: pedigree.loc[lacking, parent]}), pedigree], ignore_index=True), records


@dataclass
class DenseTerm:
    """`effects` are rows x levels incidence matrices."""

    name: str
    effects: list
    k: pd.DataFrame
    traits: list
    mask: np.ndarray | None = None


def indicator(column, levels):
    return (np.array([str(value) for value in column])[:, None] == np.array(levels, dtype=str)).astype(float)


def term(name, frame, columns, traits, k=None, basis=None, mask=None):
    if k is None:
        levels = sorted({str(value) for column in columns for value in frame[column].dropna()})
        k = pd.DataFrame(np.eye(len(levels)), levels, levels)
    basis = np.ones((len(frame), 1)) if basis is None else basis
    effects = [indicator(frame[column], k.index) * z[:, None] for column in columns for z in basis.T]
    return DenseTerm(name, effects, k, list(traits), mask)


def columns_of(frame, classes=(), covariates=()):
    parts = [np.ones((len(frame), 1)), *(pd.get_dummies(frame[c]).to_numpy(float) for c in classes)]
    return np.hstack(parts + [np.asarray(frame[c], float)[:, None] for c in covariates])


@dataclass
class DenseModel:
    y_table: np.ndarray  # rows x traits, NaN where missing
    x_tables: list  # rows x columns for each trait, of any rank
    terms: list
    weights: np.ndarray | None = None
    classes: dict = field(default_factory=dict)  # name of each residual matrix: its rows
    residual_mask: np.ndarray | None = None

    def __post_init__(self):
        self.row, self.trait = np.nonzero(~np.isnan(self.y_table))
        self.y = self.y_table[self.row, self.trait]
        self.x_full = np.hstack([x[self.row] * (self.trait == t)[:, None] for t, x in enumerate(self.x_tables)])
        self.x = linalg.orth(self.x_full, rcond=1e-10)
        rows, traits = len(self.y_table), range(self.y_table.shape[1])
        weights = np.ones(rows) if self.weights is None else self.weights
        residuals = [
            DenseTerm(name, [np.eye(rows)], pd.DataFrame(np.diag(own / weights)), traits, self.residual_mask)
            for name, own in (self.classes or {"residual": np.ones(rows)}).items()
        ]  # fmt: skip
        self.z, self.elements, self.v = {}, [], []
        for part in [*self.terms, *residuals]:
            z = [e[self.row] * (self.trait == t)[:, None] for e in part.effects for t in part.traits]
            self.z[part.name] = z
            for a, b in zip(*np.triu_indices(len(z)), strict=True):
                v = z[a] @ part.k.to_numpy() @ z[b].T
                if v.any() and (part.mask is None or part.mask[a, b]):
                    self.elements.append((part.name, a, b))
                    self.v.append(v if a == b else v + v.T)
        self.v = np.array(self.v)

    def theta(self, values):
        return np.array([np.atleast_2d(values[name])[a, b] for name, a, b in self.elements])

    def variance(self, values):
        return np.tensordot(self.theta(values), self.v, 1)

    def projector(self, values):
        contrasts = linalg.null_space(self.x.T)
        return contrasts @ np.linalg.solve(contrasts.T @ self.variance(values) @ contrasts, contrasts.T)

    def equate(self, forms):
        """q, B and the estimates, for any quadratic forms."""
        q, b = forms @ self.y @ self.y, np.einsum("iab,jab->ij", forms, self.v)
        return q, b, np.linalg.solve(b, q)

    def forms(self, prior):
        p = self.projector(prior)
        return p @ self.v @ p

    def sampling_covariance(self, forms, at):
        products, solver = forms @ self.variance(at), np.linalg.inv(self.equate(forms)[1])
        return solver @ (2 * np.einsum("iab,jba->ij", products, products)) @ solver.T

    def log_likelihood(self, values, restricted=True):
        """Up to a constant, since X is made orthonormal."""
        v = self.variance(values)
        fixed = np.linalg.slogdet(self.x.T @ np.linalg.solve(v, self.x))[1] if restricted else 0
        return -(np.linalg.slogdet(v)[1] + fixed + self.y @ self.projector(values) @ self.y) / 2

    def covariance_with_records(self, name, values):
        """Var(u), and Cov(u, y), with u in order of trait and then of level."""
        k = next(part.k for part in self.terms if part.name == name)
        g = np.kron(np.atleast_2d(values[name]), k.to_numpy())
        return k.index, g, g @ np.hstack(self.z[name]).T

    def blup(self, name, values):
        """Predictions, error variances and reliabilities, each as levels x traits."""
        levels, g, with_y = self.covariance_with_records(name, values)
        p = self.projector(values)
        pev = np.diag(g - with_y @ p @ with_y.T)
        reliability = 1 - pev / np.where(np.diag(g) > 0, np.diag(g), np.nan)
        return [
            pd.DataFrame(part.reshape(-1, len(levels)).T, levels) for part in (with_y @ p @ self.y, pev, reliability)
        ]


def assert_close(actual, expected, tolerance=1e-9):
    """Each element within `tolerance` of the largest."""
    expected = np.asarray(expected, float)
    np.testing.assert_allclose(
        np.asarray(actual, float), expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected))
    )
