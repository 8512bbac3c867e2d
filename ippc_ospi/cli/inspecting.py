"""`check`, `solve`, `explain` and `list`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ippc_ospi.cli import options as o
from ippc_ospi.errors import InputError, OspiError
from ippc_ospi.files import check_outputs, write_atomically

if TYPE_CHECKING:
    from ippc_ospi.exact.claims import Claim
    from ippc_ospi.exact.solution import Solution
    from ippc_ospi.problem import Problem

_EXPLAINING_POLICY_SECONDS = 10.0
_SOLVING_SECONDS, _TABLES_SHARE = 60.0, 5 / 12


def check(
    words: o.ProblemWords,
    cross_check: Annotated[
        bool, Option("--cross-check", help="Compare the compiled simulator with the referee.")
    ] = False,
    semantics: o.Semantics = o.SemanticsName.auto,
    values: o.Values = None,
    data: o.Data = None,
    as_json: o.Json = False,
) -> None:
    """Validate and describe a problem, and warn where the two referees would differ on it."""
    problem = o.NamedProblem(words, values, data).load(semantics.value)
    from ippc_ospi.belief import BeliefSimulator
    from ippc_ospi.checks.description import describe
    from ippc_ospi.checks.games import differences
    from ippc_ospi.referee import Referee
    from ippc_ospi.simulator import build_simulator

    simulator, faults = build_simulator(problem), []
    facts = describe(simulator)
    if problem.is_partially_observed:
        facts["belief"] = BeliefSimulator(simulator).filter.name
    if cross_check:
        from ippc_ospi.checks import agreement

        found = agreement.cross_check(simulator, referee := Referee(problem))
        faults = found.faults
        verdict = "disagrees" if faults else "agrees"
        facts["cross_check"] = (
            f"{verdict} with {referee.name} "
            f"({found.exact} exact values, {found.sampled} random ones)"
        )
    places = list(differences(simulator))
    warnings = [str(own) for own in places]
    for own in places:
        if not (own.is_slip and semantics.value == "auto"):  # loading has told of that
            print(f"warning: {own}", file=sys.stderr)
    print(
        json.dumps(facts | {"warnings": warnings})
        if as_json
        else "\n".join(f"{k.replace('_', ' '):<16}{v}" for k, v in facts.items())
    )
    if faults:
        raise OspiError("the compiled simulator and its referee disagree: " + "; ".join(faults[:5]))


def solve(
    words: o.ProblemWords,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the table as a policy, for --policy.")
    ] = None,
    table: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write each state's best action and value.")
    ] = None,
    policy: Annotated[
        Path | None, Option(metavar="FILE", help="A policy whose values may tighten the bound.")
    ] = None,
    seconds: Annotated[
        float | None,
        Option(callback=o.positive, metavar="S", help="How long to work; by default, up to 60."),
    ] = None,
    seed: o.Seed = None,
    semantics: o.Semantics = o.SemanticsName.auto,
    values: o.Values = None,
    data: o.Data = None,
    as_json: o.Json = False,
) -> None:
    """Compute the optimum, or else the best upper bound on it that can be found in the time."""
    named = o.NamedProblem(words, values, data)
    check_outputs({"--out": out, "--table": table}, [*named.files, policy])
    problem = named.load(semantics.value)
    from ippc_ospi.exact.listing import as_csv

    solution, (claim, method) = _solved(problem, policy, seconds, seed, bool(out or table))
    figures: dict[str, Any] = {
        "value": claim.optimum,
        "upper_bound": claim.upper,
        "lower_bound": claim.lower,
    }
    figures |= {"is_sampled": bool(claim.bound and claim.bound.is_sampled), "method": method}
    print(json.dumps(figures) if as_json else f"{problem.name}: {claim}\nby {method}")
    if table and solution:
        write_atomically(table, as_csv(solution.lookup, problem).encode())
    if out and solution:
        from ippc_ospi.belief import planning_simulator
        from ippc_ospi.policies.files import save_policy
        from ippc_ospi.policies.trained import TrainedPolicy

        simulator = planning_simulator(problem, prune=True)
        save_policy(trained := TrainedPolicy.of(solution, simulator), simulator, out)
        if not trained.policy.is_optimal:
            print(f"note: the policy in {out} is not proved to be optimal", file=sys.stderr)


def _solved(
    problem: "Problem", policy: Path | None, seconds: float | None, seed: int | None,
    needs_table: bool,
) -> tuple["Solution | None", tuple["Claim", str]]:  # fmt: skip
    """A table's own bound, or its policy if that is wanted, will do unless more is asked for."""
    from ippc_ospi.deadline import NEVER, OutOfTime
    from ippc_ospi.exact import Unsolvable
    from ippc_ospi.exact.solving import find_solution

    deadline, solution = NEVER.within(seconds or _SOLVING_SECONDS), None
    tabulating = _TABLES_SHARE * deadline.seconds_left
    try:
        limit = NEVER.within(2 * tabulating, grace=0) if seconds else NEVER
        solution = find_solution(problem, round(tabulating, 1), limit)
    except (Unsolvable, OutOfTime) as error:
        obstacle = str(error) or f"{problem.name} cannot be solved exactly in the time"
        if needs_table:
            raise InputError(obstacle) from None
        _say(f"note: {obstacle}")
    else:
        will_do = (needs_table or solution.claim.upper is not None) and not (seconds or policy)
        if solution.claim.optimum is not None or will_do:
            return solution, (solution.claim, solution.method)
    from ippc_ospi.experiments.bounding import beyond_tables

    try:
        return solution, beyond_tables(problem, solution, policy, deadline.seconds_left, seed, _say)
    except Unsolvable as error:
        raise InputError(f"no finite bound was found for {problem.name}: {error}") from None


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def explain(
    words: o.ProblemWords,
    changes: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="FLUENT=VALUE",
            help="Change the state, the last observation, a non-fluent or the horizon, "
            "as in 'alive(x1, y2)=false'; repeatable.",
        ),
    ] = None,
    steps_to_go: Annotated[
        int | None, Option(min=1, metavar="N", help="By default, the horizon.")
    ] = None,
    data: o.Data = None,
    policy: o.PolicyFile = None,
    config: o.ConfigFile = None,
    seed: o.Seed = None,
) -> None:
    """Show one decision: the actions considered, their values, and why one was chosen.

    If the state is hidden, a round is first played up to that step, and the belief is shown.
    """
    from ippc_ospi.problem.changes import parse_key, parse_setting
    from ippc_ospi.problem.layout import fluent_key

    settings = o.read_config(config)
    problem = o.NamedProblem(words, None, None).load(settings.semantics)
    shown = {
        fluent.name for own in (problem.states, problem.observations) for fluent in own.fluents
    }
    of_state = [
        c for c in changes or () if parse_key(parse_setting(c)[0])[0].split("___")[0] in shown
    ]
    others = [change for change in changes or () if change not in of_state]
    problem = o.NamedProblem(words, others, data).changed(problem, settings.semantics)
    state, seen = problem.states.to_dict(problem.initial_state), dict[str, Any]()
    for name, value in map(parse_setting, of_state):
        key = fluent_key(*parse_key(name))
        (seen if key in problem.observations.keys else state)[key] = value
    start = problem.states.from_dict(state)
    if problem.is_partially_observed:
        problem.initial_state, steps_to_go = start, steps_to_go or problem.horizon - bool(seen)
        if seen and steps_to_go == problem.horizon:
            raise InputError("nothing is observed before the first step; lower --steps-to-go")
    else:
        print(f"state: {{{problem.states.describe(start)}}}")
    from ippc_ospi.agent import runtime
    from ippc_ospi.agent.planner import Planner
    from ippc_ospi.experiments.history import play_until

    runtime.warm_up()
    planner = Planner(
        problem,
        settings,
        policy=policy,
        learning_seconds=_EXPLAINING_POLICY_SECONDS,
        seed=seed,
    )
    if problem.is_partially_observed and steps_to_go:
        state = play_until(planner, steps_to_go, seen, seed, print)
    print(planner.explain(state, steps_to_go))


def list_domains(
    text: Annotated[str, Argument(help="Show only the names that contain this.")] = "",
) -> None:
    """List the installed domains and their instances."""
    from ippc_ospi.problem.catalog import catalog

    entries = [entry for name, entry in catalog().items() if text.lower() in name.lower()]
    if not entries:
        raise InputError(f"no installed domain has `{text}` in its name")
    width = max(len(entry.name) for entry in entries)
    for entry in entries:
        first, *others = entry.instances
        numbers = f"{first}-{others[-1]}" if others else first
        print(f"{entry.name:<{width}}  {numbers:<5} {' '.join(entry.description.split())[:100]}")
