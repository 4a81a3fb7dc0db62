"""A result as a list of titled tables and notes, shown as text or as HTML."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mivque._building.specification import PHENOTYPIC
from mivque._design.design import Design
from mivque._errors import counted
from mivque._estimators.methods import METHODS
from mivque._results.notes import Notes

WIDTH = 100
MOST_PATTERNS = 12


@dataclass(frozen=True)
class Section:
    title: str
    lines: list[str] = field(default_factory=list)
    table: pd.DataFrame | None = None


def with_error(estimate: float, se: float) -> str:
    if np.isnan(estimate):
        return "not estimable"
    return f"{estimate:.5g}" + ("" if np.isnan(se) else f" ({se:.3g})")


def pattern_counts(design: Design) -> pd.DataFrame:
    """The rows with each combination of traits, the commonest first."""
    table = pd.DataFrame(design.patterns.traits, columns=design.traits)
    counts = pd.Series(design.patterns.counts).groupby([table.iloc[:, t] for t in range(table.shape[1])]).sum()
    counts = counts.sort_values(ascending=False, kind="stable")
    return counts.index.to_frame(index=False).set_axis(counts.to_numpy())


def data_sections(design: Design, notes: Notes) -> list[Section]:
    records = pd.DataFrame(np.where(design.observed, design.records, np.nan), columns=design.traits)
    traits = pd.DataFrame({"records": records.count(), "mean": records.mean(), "sd": records.std()})
    traits = traits.assign(lowest=records.min(), highest=records.max())
    found = [Section("Traits", table=traits)]
    if len(design.traits) > 1:
        patterns = pattern_counts(design)
        shown = patterns.head(MOST_PATTERNS)
        table = pd.DataFrame(np.where(shown, "x", "-"), [f"{n:,} rows" for n in shown.index], design.traits)
        rest = patterns.index[MOST_PATTERNS:]
        more = [f"and {counted(len(rest), 'more pattern')} on {sum(rest):,} rows"] if len(rest) else []
        found.append(Section("Patterns of recorded traits", more, table))
    model = list(design.formulas)
    effects = {effect: kind for block in design.fixed for effect, kind in block.effects.items()}
    model += [f"fixed {effect}: {kind}" for effect, kind in effects.items()]
    for term in design.terms:
        recorded = len(np.unique(term.codes[term.codes >= 0]))
        kind = (
            f"{len(term.levels):,} related levels, {recorded:,} with records"
            if term.is_related
            else f"{recorded:,} independent levels"
        )
        model.append(f"random {term.name}: {kind}")
    found.append(Section("Model", model))
    return found + ([Section("Notes on the data", notes.remarks)] if notes.remarks else [])


def overview(fit: Any) -> Section:
    design = fit._design
    lines = [
        f"{counted(design.observations, 'observation')} of {counted(len(design.traits), 'trait')} on "
        f"{counted(len(design.records), 'row')}; fixed effects of rank {design.ranks.sum():,}",
        f"computed by: {fit.route}",
    ]
    if fit.monte_carlo_error.any():
        share = (fit.monte_carlo_error / fit.components["se"]).max()
        lines.append(f"Monte Carlo error of the estimates: at most {share:.2g} standard errors")
    if len(fit.history):
        state = "converged" if fit.converged else "NOT CONVERGED"
        lines.append(f"{state} after {counted(fit.iterations, 'round')}")
    if fit.log_likelihood is not None and np.isfinite(fit.log_likelihood):
        lines.append(f"log-likelihood {fit.log_likelihood:.4f}, AIC {fit.aic:.4f}")
    title = METHODS[fit.method].title
    return Section(f"{title} estimates", lines)


def estimate_sections(fit: Any) -> list[Section]:
    found, errors = [], fit.standard_errors
    for name, matrix in fit.covariances.items():
        cells = np.vectorize(with_error, otypes=[object])(matrix.to_numpy(), errors[name].to_numpy())
        table = pd.DataFrame(np.where(np.tri(len(cells), dtype=bool), cells, ""), matrix.index, matrix.columns)
        found.append(Section(f"Covariances of {name}, with standard errors", table=table))
    if (genetic := fit._design.genetic_term) is not None:
        found.append(Section(f"Heritability ({genetic} over the phenotypic variance)", table=fit.heritability()))
    correlations = {name: fit.correlations(name) for name in [*fit.covariances, PHENOTYPIC]}
    tables = {name: table.set_index(["row", "column"]) for name, table in correlations.items() if len(table)}
    if tables:
        found.append(Section("Correlations", table=pd.concat(tables).rename_axis([None] * 3)))
    return found


def _number(value: float) -> str:
    return f"{value:.5g}"


def as_text(parts: list[Section]) -> str:
    blocks = []
    for part in parts:
        table = [] if part.table is None else [part.table.to_string(float_format=_number, index_names=False)]
        lines = [textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False) for line in part.lines]
        body = textwrap.indent("\n".join(table + lines), "  ")
        blocks.append("\n".join(line.rstrip() for line in [part.title, *body.splitlines()]))
    return "\n\n".join(blocks)


def as_html(parts: list[Section]) -> str:
    blocks = []
    for part in parts:
        blocks.append(f"<h3>{html.escape(part.title)}</h3>")
        if part.table is not None:
            table = part.table.to_html(float_format=_number, index_names=False, border=0, escape=True)
            blocks.append(f'<div style="overflow-x: auto">{table}</div>')
        if part.lines:
            blocks.append("<ul>" + "".join(f"<li>{html.escape(line)}</li>" for line in part.lines) + "</ul>")
    return "\n".join(blocks)
