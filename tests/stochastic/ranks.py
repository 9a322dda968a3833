"""Run by test_mpi.py on each rank. It prints "ok" if all is as it should be."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py.MPI import COMM_WORLD as comm

import hybridprox as hp
from hybridprox._papers.game import random_game
from hybridprox._stochastic.communicator import Communicator

sys.path += [str(Path(__file__).parents[2] / folder) for folder in ("examples", "tests/support")]
import farmer
import financial_planning
from trees import is_ray, proves_conflict, random_tree


def agree(scenarios, stages, mine):
    """`scenarios` gives those of a slice."""
    serial = hp.solve_svi(scenarios(slice(None)), stages, tol=1e-9)
    shared = hp.solve_svi(scenarios(mine), stages, tol=1e-9, comm=comm)
    assert shared.success
    assert shared.x == pytest.approx(serial.x[mine], abs=1e-5)
    assert shared.fun == pytest.approx(serial.fun) and len(shared.y) == len(shared.x)


def reductions_keep_the_layout():
    table, communicator = np.arange(6.0).reshape(2, 3), Communicator(comm)
    for order in ("C", "F", "CF"[comm.rank]):
        own = np.array(table * (1 + comm.rank), order=order)
        assert (communicator.sum(own) == 3 * table).all()
        assert (communicator.max(own) == 2 * table).all()


def answers():
    reductions_keep_the_layout()
    alternate = slice(comm.rank, None, 2)
    agree(farmer.scenarios().__getitem__, farmer.STAGES, alternate)
    agree(farmer.scenarios().__getitem__, farmer.STAGES, slice(3 * comm.rank))  # one rank is empty
    for mine in (alternate, slice(3) if comm.rank else slice(3, None)):
        agree(financial_planning.SCENARIOS.__getitem__, financial_planning.STAGES, mine)
    game = random_game("H", 30, 5, 0)
    agree(game.scenarios, game.stages, alternate)
    targets = np.random.default_rng(0).standard_normal((6, 3))

    def three_stages(part):
        history = np.array([[0], [0], [1], [2], [1], [0]])[part]
        return hp.StackedScenarios(
            np.eye(3), targets[part], np.full(6, 1 / 6)[part], history=history
        )

    agree(three_stages, [1, 1, 1], alternate)


def failures():
    def solve(F=np.copy, **keywords):
        scenario = hp.Scenario(lambda x: F(x) - comm.rank, 0.5, bounds=keywords.pop("bounds", None))
        return hp.solve_svi([scenario], [1, 1], comm=comm, **keywords)

    for calls in (0, 12):
        budget = iter(range(calls + 10**6 * (comm.rank == 0)))
        with pytest.raises(KeyError if comm.rank else RuntimeError, match="mine"):
            solve(lambda x, budget=budget: x if next(budget, None) is not None else {}["mine"])
    with pytest.raises(ValueError if comm.rank else RuntimeError, match="bounds"):
        solve(bounds=[(comm.rank, 0.5)] * 2)
    stop = (lambda x, state: True) if comm.rank else None
    assert solve(callback=stop).status is hp.Status.STOPPED
    assert solve(options={"time_limit": 1000 * comm.rank}).status is hp.Status.TIME_LIMIT
    assert solve(lambda x: x + (np.nan if comm.rank else 0)).scenario == 1
    assert solve().success


def certificates():
    for seed in range(40):
        scenarios, stages, *_ = random_tree(seed)
        serial = hp.solve_svi(scenarios, stages)
        half = len(scenarios) // 2
        mine = scenarios[half:] if comm.rank else scenarios[:half]
        shared = hp.solve_svi(mine, stages, comm=comm)
        assert shared.status == serial.status
        if not shared.success:
            for key in ("x", "certificate"):
                shared[key] = [row for part in comm.allgather(shared[key]) for row in part]
            if shared.status is hp.Status.INFEASIBLE:
                assert "scenario" in shared or proves_conflict(shared, scenarios, stages)
            else:
                shared.update(x=np.array(shared.x), certificate=np.array(shared.certificate))
                assert is_ray(shared, scenarios, stages)
    mine = farmer.scenarios()[comm.rank :: 2]
    early = hp.solve_svi(mine, farmer.STAGES, comm=comm, options={"maxiter": 30})
    assert -108_500 < early.lower_bound <= -108_390
    path = Path(farmer.__file__).with_name("smps") / "power.sto"
    model = hp.read_smps(path, samples=9, comm=comm)
    assert (len(model.scenarios), model.count) == (4 + comm.rank, 9)


globals()[sys.argv[1]]()
print("ok")
