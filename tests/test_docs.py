"""The manual's examples."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import ippc_ospi
from ippc_ospi import Config
from ippc_ospi.experiments.suite import Suite
from ippc_ospi.problem.catalog import catalog

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert found
    return found


def test_the_python_examples_run(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(blocks("python.md", "python")), {})
    assert "policy's action" in capsys.readouterr().out


def test_the_environment_examples_run(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(blocks("environments.md", "python")), {})
    assert "pick___melon" in capsys.readouterr().out


def test_the_readme_example_prints_an_action(capsys):
    exec("\n".join(blocks("../README.md", "python")), {})
    action = ast.literal_eval(capsys.readouterr().out)
    assert isinstance(action, dict)
    assert all(name.startswith("reboot___") for name in action)


def test_the_documented_defaults_are_the_defaults():
    assert Config.checked(tomllib.loads(blocks("commands.md", "toml")[0]), "the manual") == Config()


def test_the_example_suite_is_valid():
    suite = Suite.checked(tomllib.loads(blocks("benchmarking.md", "toml")[0]), "the manual")
    assert len(suite.agents) == 3


def test_the_table_of_domains_names_every_installed_one():
    assert set(catalog()) <= set(re.findall(r"\w+", (ROOT / "docs" / "domains.md").read_text()))


def test_the_reference_has_the_docstring_of_every_public_name():
    page = " ".join((ROOT / "docs" / "api.md").read_text().split())
    for module in (ippc_ospi, ippc_ospi.choice):
        for name in set(module.__all__) - {"choice", "ChoiceFunction"}:
            summary = getattr(module, name).__doc__.split("\n\n")[0]
            assert f"### `{name}`" in page
            assert " ".join(summary.split()) in page, f"{name} has changed: run `make docs`"


def test_the_readmes_own_problem_goes_from_solve_to_run_outside_the_checkout(tmp_path):
    (script,) = (block for block in blocks("../README.md", "sh") if "solve" in block)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shown = subprocess.check_output(
        ["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}
    )
    assert re.search(r"value is (\d+)\..*optimum +\1\.", shown.decode(), re.DOTALL)
    assert "stock=0,order=" in (tmp_path / "rule.csv").read_text()


def test_every_link_between_pages_leads_to_a_heading():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("[a-z]*/README.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (page.name, name, anchor)
