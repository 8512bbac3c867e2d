"""`evaluate`."""

import json
import math
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ippc_ospi.cli import options as o
from ippc_ospi.files import check_outputs

if TYPE_CHECKING:
    from ippc_ospi.experiments.report.tables import Table

_MOST_ACTION_ROWS = 16  # with more, each fluent's groundings are added up


def evaluate(
    words: o.ProblemWords,
    policy: Annotated[
        list[str],
        Option(
            metavar="P",
            help="A file; noop, random, constant, mean-field or marginal; or module:name for a "
            "function or Torch module of your own. Repeatable.",
        ),
    ],
    rounds: Annotated[int, Option(min=1, metavar="N", help="Rounds for each policy.")] = 1000,
    seed: Annotated[int, Option(min=0, metavar="N", help="Seed the random numbers.")] = 0,
    referee: Annotated[
        bool, Option("--referee", help="Play on the referee, which is far slower.")
    ] = False,
    trace: o.Trace = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE.png", help="Plot the returns, and fluents over time.")
    ] = None,
    fluent: Annotated[
        list[str] | None, Option(metavar="NAME", help="A fluent for the plot; repeatable.")
    ] = None,
    semantics: o.Semantics = o.SemanticsName.auto,
    values: o.Values = None,
    data: o.Data = None,
    as_json: o.Json = False,
) -> None:
    """Play policies on common noise: what each earns, what it does, and how they differ."""
    named = o.NamedProblem(words, values, data)
    check_outputs({"--trace": trace, "--plot": plot}, named.files)
    problem = named.load(semantics.value)
    from ippc_ospi.agent import runtime
    from ippc_ospi.cli.display import gap_text, print_table
    from ippc_ospi.experiments.evaluation import comparing

    runtime.configure()
    found = comparing.evaluate(
        problem, policy, rounds=rounds, seed=seed, referee=referee, trace=trace, plot=plot,
        fluents=fluent or (),
    )  # fmt: skip
    if as_json:
        print(json.dumps(found))
        return
    print(f"{problem.name}: {rounds:,} round(s) on common noise, in {found['simulator']}")
    for table in _tables(found):
        if table.rows:
            print_table(table)
    means = [own["mean"] for own in found["policies"] if own["mean"] is not None]
    if gap := gap_text(found, max(means, default=None)):
        print("{}: {}".format(*gap).replace("the mean", "the best mean"))


def _tables(found: dict[str, Any]) -> list["Table"]:
    from ippc_ospi.estimates import Estimate
    from ippc_ospi.experiments.report.tables import Table

    def mean(own: dict[str, Any]) -> str:
        if own["mean"] is None:
            return f"{own['failures']} round(s) failed" if "failures" in own else "-"
        error = math.nan if own["standard_error"] is None else own["standard_error"]
        return str(Estimate(own["mean"], error, found["rounds"]))

    policies = found["policies"]
    names, verdicts = [own["name"] for own in policies], ("not significant", "better", "worse")
    returns = [
        [own["name"], mean(own), *map(_text, [*own["quantiles"].values(), own["worst_5_percent"]])]
        for own in policies
    ]
    gaps = [
        [names[own["policy"]], names[own["against"]], mean(own), verdicts[own["sign"]]]
        for own in found["differences"]
    ]
    columns = [own["reward_terms"] | _actions(own["actions"]) for own in policies]
    totals = [[name, *(_text(own[name]) for own in columns)] for name in columns[0]]
    quantiles = [f"{level}%" for level in policies[0]["quantiles"]]
    note = "Intervals are 95%. A round fails if it has no legal action or no finite reward."
    return [
        Table("Return of a round", ["Policy", "Mean", *quantiles, "Worst 5%"], returns, note=note),
        Table("Paired differences", ["Policy", "Against", "Difference", "Verdict"], gaps, 2),
        Table("Mean totals of a round", ["Reward term or action", *names], totals),
    ]


def _actions(totals: dict[str, float | None]) -> dict[str, float]:
    sums = defaultdict[str, float](float)
    for label, total in totals.items():
        name = label if len(totals) <= _MOST_ACTION_ROWS else label.partition("(")[0]
        sums[f"action {name}"] += math.nan if total is None else total
    return sums


def _text(number: float | None) -> str:
    return "-" if number is None or math.isnan(number) else f"{number:z.5g}"
