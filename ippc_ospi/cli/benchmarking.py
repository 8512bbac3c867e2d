"""`bench`, `report` and `paper`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ippc_ospi.cli import options as o
from ippc_ospi.files import check_outputs, shipped

Out = Annotated[
    Path, Option(metavar="DIR", help="The results folder; the same command resumes it.")
]


def bench(
    name: Annotated[
        str, Argument(metavar="SUITE", help="A built-in suite's name, or a TOML file.")
    ],
    out: Out,
    rounds: o.Rounds = None,
    time_allowed: o.TimeAllowed = None,
    domain: Annotated[
        list[str] | None,
        Option(metavar="TEXT", help="Only domains whose name has this; repeatable."),
    ] = None,
    instance: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this instance; repeatable.")
    ] = None,
    referee: Annotated[
        str | None, Option(metavar="local|rddlsim|timers", help="In place of the suite's.")
    ] = None,
    policy: o.PolicyFile = None,
    workers: o.Workers = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the jobs on this Dask scheduler.")
    ] = None,
    retry_failed: Annotated[bool, Option("--retry-failed", help="Run failed jobs again.")] = False,
) -> None:
    """Run a suite; each finished job is one line of DIR/results.jsonl."""
    from ippc_ospi.cli.display import gap_text, progress_bars, say
    from ippc_ospi.competition.rddlsim import rddlsim_root
    from ippc_ospi.estimates import Estimate
    from ippc_ospi.experiments import bench as runner
    from ippc_ospi.experiments.ledger import open_ledger
    from ippc_ospi.experiments.suite import expand, find_suite, load_suite

    path = find_suite(name)
    suite = load_suite(path, rounds=rounds, time_allowed=time_allowed, referee=referee)
    suite = suite.with_policy(policy) if policy else suite
    jobs = expand(suite, path.parent, domain or (), instance or ())
    if suite.referee == "rddlsim" and not scheduler:
        rddlsim_root()
    workers = workers or runner.default_workers(jobs)
    with open_ledger(out) as ledger, progress_bars() as bars:
        remaining = runner.remaining_jobs(jobs, ledger, retry_failed)
        waves = len(remaining) if scheduler else math.ceil(len(remaining) / workers)
        minutes = waves * (suite.seconds + runner.JOB_OVERHEAD_SECONDS) / 60
        where = "of one worker's time" if scheduler else f"on {workers} worker(s)"
        say(
            f"{len(remaining)} of {len(jobs)} jobs to run: "
            f"expected to take up to {minutes:.1f} minutes {where}"
        )
        bars.show("jobs", 0)
        for done, record in enumerate(
            runner.run_jobs(remaining, ledger, suite.memory_gb, workers, scheduler), 1
        ):
            reward = Estimate.of(record["rewards"])
            outcome = f"FAILED: {record['failure']}" if record["failure"] else str(reward)
            has_bound = not record["failure"] and record.get("upper_bound") is not None
            if has_bound and (gap := gap_text(record, reward.mean)):
                outcome += " ({}: {})".format(*gap)
            say(f"[{done}/{len(remaining)}] {record['job']}: {outcome}")
            bars.show("jobs", done / len(remaining))
        failed = sum(bool(ledger.records[job.key]["failure"]) for job in jobs)
    print(
        f"{len(jobs)} jobs are in {ledger.path}, {failed} of them failed; "
        f"`ippc-ospi report {out}` shows them"
    )


def report(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="Results folders from `bench`.")
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write; by default, the first folder.")
    ] = None,
    reference: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Scores to compare with: prost, prost-full-clock or a CSV file; repeatable.",
        ),
    ] = None,
) -> None:
    """Print tables, and write them as HTML, CSV and LaTeX, with the figures as PDF and SVG."""
    from ippc_ospi.cli.display import print_table, say
    from ippc_ospi.experiments.report.formats import report_files, write_report
    from ippc_ospi.experiments.report.gathering import add_reference, gather, results_file
    from ippc_ospi.experiments.report.tables import build_tables

    out = out or (folders[0] if folders[0].is_dir() else folders[0].parent)
    inputs = [*map(results_file, folders), *(reference or ())]
    check_outputs(
        {
            f"the report's {path.suffix}" if path.stem == "report" else path.name: path
            for path in report_files(out)
        },
        inputs,
    )
    results = gather(folders)
    built_in = {path.stem: path for path in (shipped("rddl") / "reference").glob("*.csv")}
    for name in reference or ():
        add_reference(results, built_in.get(name, Path(name)))
    tables = build_tables(results)
    for table in tables:
        print_table(table)
    for note in results.notes:
        say(f"warning: {note}")
    paths = write_report(results, tables, out)
    say(f"wrote {', '.join(map(str, paths))}")


def paper(
    out: Out,
    retrain: Annotated[
        bool, Option("--retrain", help="Train the policies anew, into DIR/policies.")
    ] = False,
    recipe: Annotated[
        Path | None, Option(metavar="FILE.toml", help="In place of the shipped recipe.")
    ] = None,
    workers: o.Workers = None,
) -> None:
    """Run the paper's Game-of-Life experiment, and write its table and figure."""
    from ippc_ospi.cli.display import print_table, say
    from ippc_ospi.experiments.bench import available_cores
    from ippc_ospi.experiments.paper import Recipe, run_experiment
    from ippc_ospi.experiments.report.paper_tables import write_paper_report

    records = run_experiment(Recipe.load(recipe), out, retrain, workers or available_cores(), say)
    for table in write_paper_report(records, out):
        print_table(table)
    say(f"wrote {out / 'tables.md'} and {out / 'figure2.png'}")
