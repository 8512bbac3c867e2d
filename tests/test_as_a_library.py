"""The host program's settings stay as they were, and ours work whatever they are."""

import contextlib
import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

from ippc_ospi import Config, ForwardModel, Planner, kernels, load_problem, make, make_vec
from ippc_ospi.agent import runtime
from tests.helpers import DATA, fixed_work, made_up

SYSADMIN = load_problem("SysAdmin_MDP_ippc2011", 1)
LAMPS = made_up(
    """on(thing) : { state-fluent, bool, default = false };
    hue(thing, thing) : { action-fluent, colour, default = @red };""",
    "on'(?t) = exists_{?u : thing} [hue(?t, ?u) == @green];",
    "sum_{?t : thing} [on(?t)]",
    "action-preconditions { forall_{?t : thing, ?u : thing} [hue(?t, ?u) == @blue => on(?t)]; };",
)
MASKED = [("SysAdmin_MDP_ippc2011", 1), ("AcademicAdvising_ippc2018", 20), (LAMPS,)]


@contextlib.contextmanager
def doubles():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def autocast():
    return torch.autocast("cpu", torch.bfloat16)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, doubles, autocast])
def test_learning_and_loading_ignore_the_hosts_torch_modes_and_leave_them_alone(mode):
    def settings():
        modes = torch.is_grad_enabled(), torch.get_default_dtype(), torch.get_num_threads()
        return modes, torch.get_rng_state().tolist()

    def decisions():
        stored = DATA / "version1"
        planners = (
            Planner(SYSADMIN, fixed_work(3, 20, exact=False), seed=0),
            Planner(
                load_problem(stored / "problem.rddl"),
                fixed_work(samples=20),
                policy=stored / "structured.safetensors",
                seed=0,
            ),
        )
        return [str(planner.explain({})) for planner in planners]

    usual = decisions()
    with mode():
        before = settings()
        found, after = decisions(), settings()
    assert (found, after) == (usual, before)


class Viewing(torch.nn.Linear):
    def forward(self, batch):
        return super().forward(batch.view(-1, 1).view(len(batch), -1))


@pytest.mark.parametrize(
    ("module", "mode"),
    [
        (Viewing(10, 11), contextlib.nullcontext),
        (torch.nn.Linear(10, 11, dtype=torch.bfloat16), contextlib.nullcontext),
        (torch.nn.Linear(10, 11), autocast),
    ],
)
def test_a_module_plays_as_it_does_in_training(module, mode):
    torch.nn.init.zeros_(module.weight)
    module.bias.data[:] = torch.arange(11) == 3
    with mode():
        explanation = Planner(SYSADMIN, Config(search={"samples": 50}), policy=module).explain({})
    assert explanation.considered[0].action == "reboot(c3)"


def test_the_kernels_are_loaded_before_the_planners_learning_is_timed(monkeypatch):
    monkeypatch.setattr(runtime, "load_kernels", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        Planner(SYSADMIN)


@pytest.mark.parametrize("words", MASKED)
def test_a_sample_under_the_mask_takes_only_what_it_allows(words):
    env, envs = make(*words), make_vec(*words, num_envs=20)
    (_, one), (_, many) = env.reset(seed=0), envs.reset(seed=0)
    singles = [env.action_space.sample(mask=one["action_mask"]) for _ in range(20)]
    batch = envs.action_space.sample(mask=many["action_mask"])
    assert batch in envs.action_space
    width = len(one["action_mask"]) // np.size(singles[0])
    for actions in (np.reshape(singles, (20, -1)), batch.reshape(20, -1)):
        assert one["action_mask"][width * np.arange(actions.shape[1]) + actions].all()
        assert len(np.unique(actions, axis=0)) > 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.parametrize("words", [*MASKED, ("Reservoir_ippc2023", 1), ("leaks",)])
def test_a_copy_of_an_environment_goes_on_as_the_original_does(clone, words):
    for env in (make(*words), make_vec(*words, num_envs=3)):
        env.reset(seed=0)
        env.step(env.action_space.sample())
        twin, action = clone(env), env.action_space.sample()
        assert twin.model.problem.fingerprint == env.model.problem.fingerprint
        for found, expected in zip(twin.step(action)[:4], env.step(action)[:4], strict=True):
            assert np.array_equal(found, expected)


def test_a_copy_of_a_forward_model_keeps_its_semantics_and_its_start():
    problem = load_problem("greenhouse", semantics="rddlsim")
    problem.initial_state = 1 - problem.initial_state.clip(max=1)
    twin = pickle.loads(pickle.dumps(ForwardModel(problem)))
    assert twin.problem.semantics == "rddlsim"
    assert twin.initial_states()[0].tolist() == problem.initial_state.tolist()


def test_importing_leaves_matplotlibs_backend():
    code = "from ippc_ospi import Planner; import matplotlib; print(matplotlib.get_backend())"
    found = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | {"MPLBACKEND": "svg"}
    )
    assert found.strip() == b"svg"


def test_a_kernel_runs_where_it_cannot_be_cached(monkeypatch, caplog):
    monkeypatch.setattr(kernels, "_dispatchers", [])
    exec("def double(x): return 2 * x", scope := {})  # it has no file, and so no cache folder
    assert kernels.kernel()(scope["double"])(4) == 8
    assert ("NUMBA_CACHE_DIR" in caplog.text, kernels.cached_share()) == (True, 0)
