"""Ranks, played by threads, take the leader's steps and share its errors."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from queue import Queue
from threading import Barrier

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from gpytorch_precon import Optimizer
from gpytorch_precon.integrations.ranks import SharedOptimizer, run_on_all_ranks, run_on_leader


def on_two_ranks(program):
    queue = Queue()
    broadcasts = [lambda item: queue.put(item) or item, lambda _: queue.get(timeout=60)]
    with ThreadPoolExecutor(2) as pool:
        return [pool.submit(program, rank, broadcasts[rank]) for rank in (0, 1)]


def test_ranks_whose_results_differ_by_rounding_take_the_same_steps(tmp_path):
    def program(rank, broadcast):
        def build():
            return Optimizer([-1.2, 1], maxfev=12, checkpoint=tmp_path / "run.json")

        shared, points = SharedOptimizer(build, rank == 0, broadcast), []
        while (x := shared(Optimizer.ask)) is not None:
            points.append(x)
            shared(lambda leader: leader.tell(x, rosen(x) * (1 + 1e-9 * rank), rosen_der(x)))
        return points

    first, second = (future.result() for future in on_two_ranks(program))
    assert len(first) == 12 and np.array_equal(first, second)


def test_the_leaders_error_reaches_every_rank():
    def program(rank, broadcast):
        SharedOptimizer(lambda: Optimizer([0], tol=-1), rank == 0, broadcast)

    for future in on_two_ranks(program):
        with pytest.raises(ValueError, match="tol must be"):
            future.result()


class Unpicklable(Exception):
    def __init__(self, solver, code):
        super().__init__(f"{solver} ended with {code}")
        # Some libraries teach pickle to rebuild any exception, but none can send a lambda.
        self.retry = lambda: None


def test_an_error_that_pickle_cannot_rebuild_reaches_the_others_as_its_text():
    def crash():
        raise Unpicklable("flow", 7)

    def program(rank, broadcast):
        run_on_leader(crash, rank == 0, lambda item: pickle.loads(broadcast(pickle.dumps(item))))

    leader, other = (future.exception() for future in on_two_ranks(program))
    assert isinstance(leader, Unpicklable) and "Unpicklable: flow ended with 7" in str(other)


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("kind", [ArithmeticError, KeyError])
def test_a_failure_on_either_rank_has_one_outcome_on_both(failing, kind):
    slots, barrier = [None, None], Barrier(2, timeout=60)

    def program(rank, _):
        def gather(item):
            slots[rank] = item
            barrier.wait()
            return slots

        def work():
            if rank == failing:
                raise kind("diverged")

        return run_on_all_ranks(work, gather, tolerated=ArithmeticError)

    for future in on_two_ranks(program):
        if kind is ArithmeticError:
            assert future.result() == "diverged"
        else:
            assert isinstance(future.exception(), KeyError)
