"""The results as Markdown tables and as a chart."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median

from bench.figures import Comparison, Figure
from bench.stack import DIRECT, PGBOUNCER, ROLEGATE

COMPARISON_HEADER = (
    "| Work | Per second: direct | PgBouncer | Rolegate | Ratio (range) | Target | CPU, µs: PgBouncer | Rolegate |\n"
    "|---|--:|--:|--:|---|---|--:|--:|"
)
FIGURE_HEADER = "| Work | Measured | Target |\n|---|---|---|"


def row(result: Comparison | Figure) -> str:
    if isinstance(result, Figure):
        return f"| {result.work} | {result.measured} | {result.target}{_mark(result.met)} |"
    ratios = result.ratios(ROLEGATE)
    cells = [
        result.work if result.unit == "transaction" else f"{result.work} ({result.unit})",
        *(f"{median(result.rates[route]):,.0f}" for route in (DIRECT, PGBOUNCER, ROLEGATE)),
        f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
        f"{result.target} of {result.against}{_mark(median(ratios) >= result.target)}",
        *(f"{median(result.cpu[route]) * 1e6:,.0f}" for route in (PGBOUNCER, ROLEGATE)),
    ]
    return f"| {' | '.join(cells)} |"


def _mark(met: bool) -> str:
    return "" if met else ": **missed**"


def draw(comparisons: Sequence[Comparison], path: Path) -> None:
    # Only the chart needs the `bench` extra.
    import matplotlib
    from matplotlib.figure import Figure as Canvas

    shown = [each for each in comparisons if each.against == PGBOUNCER][::-1]
    medians = [each.ratio(ROLEGATE) for each in shown]
    below = [middle - min(each.ratios(ROLEGATE)) for each, middle in zip(shown, medians, strict=True)]
    above = [max(each.ratios(ROLEGATE)) - middle for each, middle in zip(shown, medians, strict=True)]
    canvas = Canvas(figsize=(7.5, 3.4), layout="constrained", facecolor="white")
    axes = canvas.subplots()
    axes.barh([each.work for each in shown], medians, xerr=[below, above], color="#336791", ecolor="#999999")
    for place, middle in enumerate(medians):
        axes.text(0.02, place, f"{middle:.2f}", color="white", va="center")
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xlabel("Rolegate's throughput, with PgBouncer's as 1 (median and range)")
    axes.spines[["top", "right"]].set_visible(False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "rolegate"}):
        canvas.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
