"""`export`."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ippc_ospi.cli import options as o
from ippc_ospi.errors import InputError
from ippc_ospi.files import check_outputs, write_atomically

if TYPE_CHECKING:
    from ippc_ospi.estimates import Estimate

_USUAL_LOSS = 0.01


def export(
    words: o.ProblemWords,
    policy: Annotated[Path, Option(metavar="FILE", help="A file from `train` or `solve`.")],
    out: Annotated[Path, Option(metavar="FILE.py", help="The module to write.")],
    leaves: Annotated[int, Option(min=1, max=256, metavar="N", help="At most so many.")] = 32,
    loss: Annotated[
        float | None,
        Option(parser=o.share, metavar="X%", help="That a smaller tree may cost; by default 1%."),
    ] = None,
    seconds: Annotated[float, Option(callback=o.positive, metavar="S", help="Roughly.")] = 60,
    semantics: o.Semantics = o.SemanticsName.auto,
    seed: o.Seed = None,
    values: o.Values = None,
    data: o.Data = None,
) -> None:
    """Imitate a policy with a small decision tree, in a Python file that needs no packages."""
    named, loss = o.NamedProblem(words, values, data), loss or _USUAL_LOSS
    if out.suffix != ".py":
        raise InputError(f"--out writes a Python module, so {out} must end in .py")
    check_outputs({"--out": out}, [policy, *named.files])
    if not importlib.util.find_spec("sklearn"):
        raise InputError("`export` needs scikit-learn: install the `export` extra")
    problem = named.load(semantics.value)
    from ippc_ospi.agent import runtime
    from ippc_ospi.cli.display import print_table, say
    from ippc_ospi.experiments import exporting
    from ippc_ospi.experiments.report.tables import Table

    runtime.warm_up(say)
    found = exporting.export(problem, policy, leaves, loss, seconds, seed, say)
    write_atomically(out, found.chosen.module.encode())

    def text(lost: "Estimate | None") -> str:
        if lost is None:
            return "finds no legal action"
        share = f" ({found.share(lost.mean):z.2%} ± {found.share(lost.ci95):.2%})"
        return f"{lost}{share * bool(found.teacher.mean)}"

    print(found.chosen.tree, end="\n\n")
    rows = [[str(rule.leaves), text(rule.loss)] for rule in found.tried]
    note = f"In the compiled simulator, against the policy's {found.teacher}; intervals are 95%."
    print_table(Table("Loss of a round", ["Leaves", "Loss"], rows, 0, note))
    print(
        f"saved {found.chosen.leaves} leaves to {out}; on fresh rounds they lose {text(found.loss)}"
    )
    if found.loss.mean > loss * abs(found.teacher.mean) + 1e-9:
        print(f"no tree of up to {leaves} leaves was found within {100 * loss:g}% of the policy")
