"""`train` and `tune`."""

import dataclasses
import json
import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ippc_ospi.cli import options as o
from ippc_ospi.files import check_outputs, write_atomically

if TYPE_CHECKING:
    from ippc_ospi.experiments.offline import OfflineTraining

_TUNING_POLICY_SECONDS = 30.0


class NetworkName(StrEnum):
    """The values of `--network`."""

    auto = "auto"
    linear = "linear"
    deep = "deep"
    structured = "structured"
    relational = "relational"


def train(
    words: Annotated[
        list[str],
        Argument(
            metavar="DOMAIN [INSTANCE]...",
            help="An installed domain and instance numbers; or files or a folder, then any "
            "instances' names. Several instances give one policy for their whole domain.",
        ),
    ],
    seconds: Annotated[float, Option(callback=o.positive, metavar="S", help="How long to learn.")],
    out: Annotated[Path, Option(metavar="FILE", help="The policy file to write.")],
    gap: Annotated[
        float | None,
        Option(
            parser=o.share, metavar="X%", help="Stop once it is shown to be so near the optimum."
        ),
    ] = None,
    network: Annotated[NetworkName | None, Option(help="The kind of policy.")] = None,
    config: o.ConfigFile = None,
    semantics: o.Semantics = o.SemanticsName.auto,
    threads: o.Threads = 1,
    seed: o.Seed = None,
    start: Annotated[
        Path | None, Option("--from", metavar="FILE", help="A policy to go on from.")
    ] = None,
    values: o.Values = None,
    data: o.Data = None,
    log: o.Log = None,
    as_json: o.Json = False,
) -> None:
    """Learn a policy and leaf values offline. Ctrl-C or SIGTERM saves the best so far."""
    from ippc_ospi.problem.collection import load_problems

    named = o.NamedProblem(words, values, data)
    check_outputs({"--log": log, "--out": out}, [*named.files, config, start])
    settings = o.read_config(config, semantics)
    problems = [
        named.changed(own, settings.semantics) for own in load_problems(words, settings.semantics)
    ]
    from ippc_ospi.agent import runtime
    from ippc_ospi.cli.display import SessionDisplay, progress_bars, say
    from ippc_ospi.experiments.offline import OfflineTraining
    from ippc_ospi.learning.log import write_log
    from ippc_ospi.workers import Workers

    runtime.warm_up(say)
    with Workers(threads - 1, runtime.warm_up, say) as workers, progress_bars() as bars:
        kind = network and network.value
        training = OfflineTraining(problems, settings, kind, seed, workers, start, say)
        try:
            training.run(seconds, out, SessionDisplay(bars).learning, gap)
            training.find_bound(out)
        finally:
            if log:
                write_log(training.learner.log, log)
            if training.trained:
                print(json.dumps(training.facts) if as_json else _report(training, out, gap))


def _report(training: "OfflineTraining", out: Path, wanted: float | None) -> str:
    from ippc_ospi.cli.display import gap_text

    facts = training.facts
    first, count = training.simulators[0].problem, len(training.simulators)
    subject = f"the domain {first.domain_name}" if training.is_for_domain else first.name
    text = f"saved a {facts['kind']} policy for {subject} to {out}"
    if reward := training.reward:
        text += (
            f"; it earns {reward} in simulation"
            if reward.error
            else f"; it earns {reward.mean:.7g}"
        )
        text += f", on average over {count} instances" if count > 1 else ""
        if gap := gap_text(facts, reward.mean):
            text += "\n{}: {}".format(*gap)
    if wanted:
        shown = training.shown_gap
        verdict = "shown" if shown is not None and shown <= wanted else "not shown"
        text += f"\na gap of {100 * wanted:g}% is {verdict}"
        text += "" if shown is None else f": with the error of the mean, it is at most {shown:.2%}"
    for own in training.standings:
        leads = (f"{name} {lead}" for name, lead in own.leads.items() if math.isfinite(lead.mean))
        if listed := "; ".join(leads):
            text += f"\non {own.instance}, it earns more than these by: {listed}"
    if training.reward and training.reward.error:
        trend = "was still improving" if facts["is_improving"] else "showed no clear gain any more"
        text += f"\nit {trend} when the time ran out"
    return text


def tune(
    words: o.ProblemWords,
    step_time: Annotated[
        float,
        Option(callback=o.positive, metavar="SECONDS", help="The most that a decision may take."),
    ] = 0.01,
    out: Annotated[
        Path,
        Option(metavar="FILE.toml", help="The configuration to write; the plot goes beside it."),
    ] = Path("tuned.toml"),
    rounds: Annotated[int, Option(min=2, metavar="N", help="Rounds for each configuration.")] = 30,
    trials: Annotated[
        int, Option(min=0, metavar="N", help="Let Optuna try so many more, in a wider space.")
    ] = 0,
    values: o.Values = None,
    data: o.Data = None,
    policy: o.PolicyFile = None,
    seed: Annotated[int, Option(min=0, metavar="N")] = 0,
) -> None:
    """Pick the best LDCF under a time a step, and write it as a file for --config."""
    named, plot = o.NamedProblem(words, values, data), out.with_name(out.stem + ".png")
    check_outputs({"--out": out, "the plot": plot}, [*named.files, policy])
    problem = named.load()
    from ippc_ospi.agent import runtime
    from ippc_ospi.agent.base_policy import obtain
    from ippc_ospi.agent.config import Config
    from ippc_ospi.belief import planning_simulator
    from ippc_ospi.cli.display import say
    from ippc_ospi.experiments.report.plots import image, trade_off_plot
    from ippc_ospi.experiments.trials import Trial
    from ippc_ospi.experiments.tuning import Tuner

    def show(trial: Trial) -> None:
        outcome = trial.reward if trial.rewards else "too slow"
        say(f"{trial.label:<34} leaf {trial.leaf:<6} {1000 * trial.seconds:8.2f} ms  {outcome}")

    runtime.warm_up(say)
    simulator = planning_simulator(problem, prune=True)
    base = obtain(simulator, policy, Config().learning, _TUNING_POLICY_SECONDS, seed, say, True)
    tuner = Tuner(simulator, base, step_time, rounds, seed, show)
    if trials:
        tuner.search_widely(trials)
    tuner.search_grid()
    result = tuner.confirm()
    Config(search=result.recommended).save(out)
    series = [
        dataclasses.replace(trial, leaf=f"{trial.leaf}, {settings.rule} rule")
        for settings, trial in tuner.trials.items()
    ]
    write_atomically(
        plot, image(trade_off_plot({problem.name: (series, result.policy.mean)}, as_ratio=False))
    )
    verdict = ("no significant difference", "significantly better", "significantly WORSE")[
        result.gain.sign
    ]
    print(
        f"best: {result.winner.label}, leaf {result.winner.leaf}, "
        f"{1000 * result.winner.seconds:.2f} ms a step"
    )
    print(
        f"on {result.gain.count} fresh rounds: {result.winner.reward}; "
        f"the policy alone: {result.policy} ({verdict})"
    )
    alone = "" if result.recommended is result.settings else ", which plays the policy alone,"
    print(f"wrote {out}{alone} and {plot}")
