"""Runs the benchmark, and prints each result as a table row when it is known."""

import argparse
from pathlib import Path

from bench import costs, neighbours, report, scale, streams, throughput
from bench.figures import Comparison
from bench.stack import running

PARTS = {"throughput": throughput, "streams": streams, "costs": costs, "scale": scale, "neighbours": neighbours}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("--only", action="append", choices=PARTS, help="run this part; may be repeated")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=int, default=1, help="the length of one pgbench run")
    parser.add_argument("--chart", type=Path, help="where to draw the chart")
    options = parser.parse_args()

    comparisons = []
    header = None
    with running() as stack:
        for name in options.only or PARTS:
            for result in PARTS[name].measure(stack, options.rounds, options.seconds):
                wanted = report.COMPARISON_HEADER if isinstance(result, Comparison) else report.FIGURE_HEADER
                if header != wanted:
                    print(f"\n{(header := wanted)}")
                print(report.row(result), flush=True)
                if isinstance(result, Comparison):
                    comparisons.append(result)
    if options.chart and comparisons:
        report.draw(comparisons, options.chart)


main()
