"""The figures of a fit and of an evaluation. They use no pyplot state, so any thread may draw them."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mivque._errors import InputError, import_extra
from mivque._results.intervals import SHOWN_LEVEL, normal_quantile
from mivque._results.record import DataRecord, FitRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOUR = "#1f5f8b"
FAINT = "#c9d3da"
WIDTH = 9.0  # inches
LABEL_SIZE = 9
LONGEST_LABEL = 40
MOST_PANELS = 24
MOST_ROWS = 60
MOST_PATTERNS = 20
MOST_POINTS = 3000
MOST_WRITTEN = 7  # the order of a matrix up to which its correlations are written in their cells
MOST_WITH_INTERVALS = 4  # and up to which their intervals are
LARGEST_RESIDUALS = 20
TOP = 10


def variances(fit: FitRecord) -> "Figure":
    """A panel for each trait, since traits have their own units."""
    table = fit.components.join(fit.component_intervals).assign(trait=fit.component_traits)
    table = table[table["row"] == table["column"]]
    # A row is named by its trait and then its effect, such as "weight:dam".
    table.index = pd.Index(
        [term + row.removeprefix(trait) for term, row, trait in table[["term", "row", "trait"]].to_numpy()]
    )
    by_trait = {trait: table[table["trait"] == trait].head(MOST_ROWS) for trait in fit.data.traits}
    figure, panels = _panels(by_trait, height=1.1 + 0.3 * max(map(len, by_trait.values())))
    for panel, rows in zip(panels, by_trait.values(), strict=False):
        _draw_intervals(panel, rows, "variance")
    return figure


def heritability(fit: FitRecord) -> "Figure":
    record = fit.heritability
    if record is None:
        raise InputError("No term has a relationship. For another term's share, name it: heritability(term).")
    figure, (panel,) = _panels([""], height=1.0 + 0.3 * len(record.shares))
    if record.of_sire_model is None:
        _draw_intervals(panel, record.shares, "heritability")
    else:
        _draw_intervals(panel, record.of_sire_model, "heritability (four times the sire's share)")
    panel.axvline(1, color=FAINT, zorder=0)
    return figure


def correlations(fit: FitRecord) -> "Figure":
    if not fit.correlations:
        raise InputError("This model has no correlations to plot: each of its matrices is a single variance.")
    figure, panels = _panels(fit.correlations, height=3.0)
    for panel, table in zip(panels, fit.correlations.values(), strict=False):
        _draw_correlations(panel, table)
    figure.colorbar(panels[-1].images[0], ax=panels, shrink=0.6)
    return figure


def patterns(data: DataRecord) -> "Figure":
    shown = data.patterns.head(MOST_PATTERNS)
    figure, (grid, bars) = _panels(["traits recorded", "rows"], height=1.5 + 0.22 * len(shown), across=2)
    rows, columns = np.indices(shown.shape)
    grid.scatter(columns.ravel(), rows.ravel(), c=np.where(np.ravel(shown), COLOUR, FAINT), marker="s", s=70)
    grid.set_xticks(columns[0], _literal(data.traits), rotation=45, ha="right")
    grid.set_xlim(-0.5, len(data.traits) - 0.5)
    bars.barh(rows[:, 0], shown.index, color=COLOUR)
    for panel in (grid, bars):
        panel.set_yticks([])
        panel.set_ylim(len(shown) - 0.5, -0.5)
    return figure


def convergence(fit: FitRecord) -> "Figure":
    if fit.history.empty:
        raise InputError(f'The method "{fit.method}" has no rounds to plot. method="reml" has.')
    likelihood = fit.history.iloc[:, 0]
    components = fit.history.iloc[:, 1:].to_numpy()
    has_likelihood = likelihood.notna().any()
    titles = ["log-likelihood"] if has_likelihood else []
    figure, panels = _panels([*titles, "distance from the estimates, in SE"], height=2.8, across=2)
    if has_likelihood:
        panels[0].plot(likelihood, "o-", color=COLOUR)
        panels[0].ticklabel_format(axis="y", useOffset=False)
    panels[-1].plot((components - components[-1]) / fit.components["se"].to_numpy(), color=COLOUR, alpha=0.5)
    for panel in panels:
        panel.set_xlabel("round", fontsize=LABEL_SIZE)
        panel.locator_params(axis="x", integer=True)
    return figure


def residuals(fitted_values: pd.DataFrame, residual_values: pd.DataFrame) -> "Figure":
    figure, panels = _panels(fitted_values.columns, height=2.8)
    for panel, x, y in zip(panels, fitted_values.to_numpy().T, residual_values.to_numpy().T, strict=False):
        rows = np.flatnonzero(~np.isnan(y))
        evenly_spaced = rows[:: 1 + len(rows) // MOST_POINTS]
        largest = rows[np.argsort(-np.abs(y[rows]))[:LARGEST_RESIDUALS]]
        shown = np.union1d(evenly_spaced, largest)
        panel.plot(x[shown], y[shown], ".", color=COLOUR, alpha=0.4, markersize=4, rasterized=True)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set_xlabel("fitted", fontsize=LABEL_SIZE)
        panel.set_ylabel("residual", fontsize=LABEL_SIZE)
        panel.locator_params(nbins=5)
    return figure


def top(predictions: pd.DataFrame, pev: pd.DataFrame) -> "Figure":
    figure, panels = _panels(predictions.columns, height=3.0)
    for panel, trait in zip(panels, predictions.columns, strict=False):
        best = predictions[trait].nlargest(TOP)
        reach = normal_quantile(SHOWN_LEVEL) * np.sqrt(pev[trait].loc[best.index])
        table = pd.DataFrame({"estimate": best, "lower": best - reach, "upper": best + reach})
        _draw_intervals(panel, table, "prediction")
    return figure


OF_FIT: dict[str, Callable[[FitRecord], "Figure"]] = {
    "estimates": variances,
    "heritability": heritability,
    "correlations": correlations,
    "patterns": lambda fit: patterns(fit.data),
    "convergence": convergence,
}


def _literal(labels: Iterable[object]) -> list[str]:
    """Users' text, which must not be read as mathematics or break an SVG."""
    texts = []
    for label in labels:
        text = "".join(character if character.isprintable() else " " for character in str(label))
        if len(text) > LONGEST_LABEL:
            text = text[: LONGEST_LABEL - 3] + "..."
        texts.append(text.replace("$", r"\$"))
    return texts


def _panels(titles: Iterable[object], *, height: float, across: int = 3) -> tuple["Figure", list["Axes"]]:
    texts = _literal(titles)[:MOST_PANELS]
    columns = min(across, len(texts))
    rows = math.ceil(len(texts) / columns)
    size = (min(WIDTH, 1.5 + 4.5 * columns), rows * height)
    figure = import_extra("matplotlib.figure", "report", "A plot").Figure(figsize=size, layout="constrained")
    panels = []
    for number, title in enumerate(texts, start=1):
        panel = figure.add_subplot(rows, columns, number)
        panel.set_title(title, fontsize=11)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=LABEL_SIZE)
        panels.append(panel)
    return figure, panels


def _draw_intervals(panel: "Axes", table: pd.DataFrame, quantity: str) -> None:
    """A row for each `estimate`, which may lie outside its interval from `lower` to `upper`."""
    rows = np.arange(len(table))
    panel.plot(table["estimate"].to_numpy(), rows, "o", color=COLOUR, markersize=4)
    panel.hlines(rows, table["lower"].to_numpy(), table["upper"].to_numpy(), color=COLOUR)
    panel.set_yticks(rows, _literal(table.index))
    panel.set_ylim(len(rows) - 0.5, -0.5)
    panel.axvline(0, color=FAINT, zorder=0)
    panel.locator_params(axis="x", nbins=4)
    panel.set_xlabel(f"{quantity}, with {SHOWN_LEVEL:.0%} interval", fontsize=LABEL_SIZE)


def _draw_correlations(panel: "Axes", table: pd.DataFrame) -> None:
    """The triangle below the diagonal."""
    across = pd.Index(table["row"].unique())
    down = pd.Index(table["column"].unique())
    xs = across.get_indexer(pd.Index(table["row"]))
    ys = down.get_indexer(pd.Index(table["column"]))
    cells = np.full((len(down), len(across)), np.nan)
    cells[ys, xs] = table["estimate"]
    panel.imshow(cells, cmap="RdBu", vmin=-1, vmax=1)
    panel.set_xticks(range(len(across)), _literal(across), rotation=45, ha="right")
    panel.set_yticks(range(len(down)), _literal(down))
    if len(across) >= MOST_WRITTEN:
        return
    for x, y, (estimate, lower, upper) in zip(xs, ys, table[["estimate", "lower", "upper"]].to_numpy(), strict=True):
        text = "-" if np.isnan(estimate) else f"{estimate:.2f}"
        if len(across) < MOST_WITH_INTERVALS and not np.isnan(lower):
            text += f"\n({lower:.2f},\n{upper:.2f})"
        colour = "white" if abs(estimate) > 0.6 else "black"
        panel.text(x, y, text, ha="center", va="center", color=colour, fontsize=LABEL_SIZE)
