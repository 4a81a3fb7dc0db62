"""The figures of a fit and of an evaluation. They use no pyplot state, so any thread may draw them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mivque._building.specification import PHENOTYPIC
from mivque._design.design import Design
from mivque._errors import InputError, check_choice, import_extra
from mivque._results.summary import pattern_counts

COLOUR, FAINT = "#1f5f8b", "#c9d3da"
Z = 1.959964  # for 95% intervals
WIDTH = 9.0
MOST_PANELS = 24
MOST_ROWS = 60
MOST_POINTS = 3000
TOP = 10


def _literal(labels: Any) -> list[str]:
    """Users' text, which must not be read as mathematics or break an SVG."""
    texts = ["".join(c if c.isprintable() else " " for c in str(label)) for label in labels]
    return [(text if len(text) <= 40 else text[:37] + "...").replace("$", r"\$") for text in texts]


def _panels(titles: Any, height: float, across: int = 3) -> tuple[Any, list[Any]]:
    titles = _literal(titles)[:MOST_PANELS]
    columns = min(across, len(titles))
    rows = -(-len(titles) // columns)
    size = (min(WIDTH, 1.5 + 4.5 * columns), rows * height)
    figure = import_extra("matplotlib.figure", "report", "A plot").Figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, fontsize=11)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def _intervals(panel: Any, labels: Any, estimates: Any, errors: Any) -> None:
    rows, reach = np.arange(len(estimates)), Z * np.nan_to_num(errors)
    panel.errorbar(np.asarray(estimates), rows, xerr=reach, fmt="o", color=COLOUR, capsize=2, markersize=4)
    panel.set_yticks(rows, _literal(labels))
    panel.set_ylim(len(rows) - 0.5, -0.5)
    panel.axvline(0, color=FAINT, zorder=0)
    panel.locator_params(axis="x", nbins=4)


def _estimates(fit: Any) -> Any:
    """The variances, with a panel for each trait, since traits have their own units."""
    parameters, table = fit._parameters, fit.components
    trait = parameters.vector([np.tile(s.trait, (len(s.trait), 1)) for s in parameters.structures])
    traits = np.array(fit._design.traits, dtype=object)[trait]
    table["label"] = [
        term + row[len(name) :] for term, row, name in zip(table["term"], table["row"], traits, strict=True)
    ]
    groups = {name: table[(traits == name) & (table["row"] == table["column"])] for name in fit._design.traits}
    figure, axes = _panels(groups, 1.1 + 0.3 * min(max(map(len, groups.values())), MOST_ROWS))
    for panel, own in zip(axes, groups.values(), strict=False):
        own = own.head(MOST_ROWS)
        _intervals(panel, own["label"], own["estimate"], own["se"])
        panel.set_xlabel("variance, with 95% interval", fontsize=9)
    return figure


def _heritability(fit: Any) -> Any:
    table = fit.heritability()
    figure, (panel,) = _panels([""], 1.0 + 0.3 * len(table))
    _intervals(panel, table.index, table["estimate"], table["se"])
    panel.axvline(1, color=FAINT, zorder=0)
    panel.set_xlabel("heritability, with 95% interval", fontsize=9)
    return figure


def _correlations(fit: Any) -> Any:
    names = {name: matrix.index for name, matrix in fit.covariances.items()} | {PHENOTYPIC: fit._design.traits}
    names = {name: pd.Index(labels) for name, labels in names.items() if len(labels) > 1}
    if not names:
        raise InputError("This model has no correlations to plot: each of its matrices is a single variance.")
    figure, axes = _panels(names, 3.0)
    for panel, (name, labels) in zip(axes, names.items(), strict=False):
        table, matrix = fit.correlations(name), np.full((len(labels), len(labels)), np.nan)
        cells = labels.get_indexer(table["column"]), labels.get_indexer(table["row"])
        matrix[cells] = table["estimate"]
        image = panel.imshow(matrix[1:, :-1], cmap="RdBu", vmin=-1, vmax=1)
        panel.set_xticks(range(len(labels) - 1), _literal(labels[:-1]), rotation=45, ha="right")
        panel.set_yticks(range(len(labels) - 1), _literal(labels[1:]))
        for row, column, value in zip(*cells, table["estimate"], strict=True) if len(labels) <= 7 else ():
            text, colour = f"{value:.2f}".replace("nan", "-"), "white" if abs(value) > 0.6 else "black"
            panel.text(column, row - 1, text, ha="center", va="center", color=colour, fontsize=9)
    figure.colorbar(image, ax=axes, shrink=0.6)
    return figure


def plot_patterns(design: Design) -> Any:
    patterns = pattern_counts(design).head(20)
    figure, (grid, bars) = _panels(["traits recorded", "rows"], 1.5 + 0.22 * len(patterns), 2)
    rows, columns = np.indices(patterns.shape)
    grid.scatter(columns.ravel(), rows.ravel(), c=np.where(np.ravel(patterns), COLOUR, FAINT), marker="s", s=70)
    grid.set_xticks(columns[0], _literal(design.traits), rotation=45, ha="right")
    grid.set_xlim(-0.5, patterns.shape[1] - 0.5)
    bars.barh(rows[:, 0], patterns.index, color=COLOUR)
    for panel in (grid, bars):
        panel.set_yticks([])
        panel.set_ylim(len(patterns) - 0.5, -0.5)
    return figure


def _convergence(fit: Any) -> Any:
    history = fit.history
    if history.empty:
        raise InputError(f'The method "{fit.method}" has no rounds to plot. method="reml" has.')
    likelihood, values = history.iloc[:, 0], history.iloc[:, 1:]
    titles = ["log-likelihood"] * bool(likelihood.notna().any()) + ["distance from the estimates, in SE"]
    figure, axes = _panels(titles, 2.8, 2)
    if len(axes) > 1:
        axes[0].plot(likelihood, "o-", color=COLOUR)
        axes[0].ticklabel_format(axis="y", useOffset=False)
    axes[-1].plot(((values - values.iloc[-1]) / fit.components["se"].to_numpy()).to_numpy(), color=COLOUR, alpha=0.5)
    for panel in axes:
        panel.set_xlabel("round", fontsize=9)
        panel.locator_params(axis="x", integer=True)
    return figure


def _residuals(evaluation: Any) -> Any:
    fitted, residuals = evaluation.fitted.to_numpy(), evaluation.residuals.to_numpy()
    figure, axes = _panels(evaluation._design.traits, 2.8)
    for panel, x, y in zip(axes, fitted.T, residuals.T, strict=False):
        rows = np.flatnonzero(~np.isnan(y))
        # Of many records, an even sample is drawn, and always the largest residuals.
        shown = np.union1d(rows[:: 1 + len(rows) // MOST_POINTS], rows[np.argsort(-np.abs(y[rows]))[:20]])
        panel.plot(x[shown], y[shown], ".", color=COLOUR, alpha=0.4, markersize=4, rasterized=True)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set_xlabel("fitted", fontsize=9)
        panel.set_ylabel("residual", fontsize=9)
        panel.locator_params(nbins=5)
    return figure


def _top(evaluation: Any) -> Any:
    errors = np.sqrt(evaluation.pev())
    values = evaluation.random[evaluation._design.main_term]
    figure, axes = _panels(values.columns, 3.0)
    for panel, trait in zip(axes, values.columns, strict=False):
        best = values[trait].nlargest(TOP)
        _intervals(panel, best.index, best, errors.loc[best.index, trait])
        panel.set_xlabel("prediction, with 95% interval", fontsize=9)
    return figure


OF_FIT: dict[str, Callable[[Any], Any]] = {
    "estimates": _estimates,
    "heritability": _heritability,
    "correlations": _correlations,
    "patterns": lambda fit: plot_patterns(fit._design),
    "convergence": _convergence,
}
OF_EVALUATION: dict[str, Callable[[Any], Any]] = {"residuals": _residuals, "top": _top}


def plot(kinds: dict[str, Callable[[Any], Any]], kind: str, result: Any) -> Any:
    check_choice("kind of plot", kind, kinds)
    return kinds[kind](result)
