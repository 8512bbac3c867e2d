from ippc_ospi.experiments.paper import Recipe, run_experiment
from ippc_ospi.experiments.report.paper_tables import write_paper_report
from ippc_ospi.experiments.trials import paper_grid


def test_the_grid_is_the_papers():
    grid = list(paper_grid("zero"))
    assert len({(s.horizon, s.max_discrepancies, s.max_discrepancy_depth) for s in grid}) == 11
    assert {(s.proposals, s.width, s.rule) for s in grid} == {((9, 1), (3,), "plain")}


def test_the_experiment_runs_resumes_and_reports(tmp_path):
    small = {
        "instances": [1], "policies": {"linear": {"network": "linear", "iterations": 3}},
        "leaf_networks": [[8]], "leaf_states": 100, "selection_rounds": 1, "rounds": 2,
        "default_search": {"samples": 50, "horizon": 1},
    }  # fmt: skip
    recipe, lines = Recipe.checked(Recipe.load().model_dump() | small, "a test"), []
    first, second = (run_experiment(recipe, tmp_path, True, 1, lines.append) for _ in range(2))
    assert first == second
    assert lines == [
        "0 of 1 pairs are done already",
        "finished linear-1",
        "1 of 1 pairs are done already",
    ]
    assert len(first[0]["grid"]) == 22
    assert write_paper_report(first, tmp_path)[0].rows[0][-2] == "2.57"
    assert (tmp_path / "figure2.png").read_bytes().startswith(b"\x89PNG")
