"""The driver on two real MPI ranks: ``mpiexec -n 2 python -m conformance.two_ranks``.

Both ranks make every check. A rank that is left waiting ends the program, with its traceback.
"""

import faulthandler
import os
import sys
import traceback
from contextlib import chdir
from tempfile import TemporaryDirectory

import numpy as np
import openmdao.api as om
import pytest
from mpi4py import MPI
from openmdao.core.total_jac import _TotalJacInfo
from openmdao.vectors.default_vector import DefaultVector

from gpytorch_precon.integrations.openmdao import GPDriver

COMM = MPI.COMM_WORLD
PATIENCE = 120  # In seconds. A check takes about one, so this long means a deadlock.


class DuplicatedVector(DefaultVector):
    """Stands in for PETSc's vector, which has no wheel. Each rank holds every variable."""

    distributed = True


class Term(om.ExplicitComponent):
    """y = (x - load)², which can be made to fail on one rank, on some calls of one method."""

    def setup(self):
        self.add_input("x", 0.5)
        self.add_input("load", 3.0)
        self.add_output("y")
        self.declare_partials("y", "x")
        self.designs, self.calls, self.fault = [], 0, (None, None, None)

    def is_faulty(self, method):
        where, rank, error = self.fault
        self.calls += where == method
        is_now = (where, rank, self.calls) == (method, COMM.rank, 2)
        if is_now and error is not None:
            raise error
        return is_now

    def compute(self, inputs, outputs):
        self.designs.append(inputs["x"].item())
        outputs["y"] = np.nan if self.is_faulty("compute") else (inputs["x"] - inputs["load"]) ** 2

    def compute_partials(self, inputs, partials):
        slope = 2 * (inputs["x"] - inputs["load"])
        partials["y", "x"] = np.nan if self.is_faulty("compute_partials") else slope


class Shared(om.ExplicitComponent):
    """f = y + exp(x), whose adjoint exchanges data between the ranks, like a parallel solver."""

    def setup(self):
        self.add_input("x", 0.5)
        self.add_input("y")
        self.add_output("f")
        self.declare_partials("f", "x")
        self.declare_partials("f", "y", val=1.0)

    def compute(self, inputs, outputs):
        outputs["f"] = inputs["y"] + np.exp(inputs["x"])

    def compute_partials(self, inputs, partials):
        total = np.empty(1)
        self.comm.Allreduce(np.exp(inputs["x"]) / self.comm.size, total)
        partials["f", "x"] = total


def build(fault=(None, None, None), **options):
    problem = om.Problem(reports=False, driver=GPDriver(disp=False, **options))
    term = problem.model.add_subsystem("term", Term(), promotes=["*"])
    problem.model.add_subsystem("shared", Shared(), promotes=["*"])
    problem.model.add_design_var("x", lower=-5, upper=5)
    problem.model.add_objective("f")
    # Forward mode would need PETSc.
    problem.setup(distributed_vector_class=DuplicatedVector, mode="rev")
    term.fault = fault
    return problem, term


def solve(problem, term):
    assert problem.run_driver().success
    x = problem.get_val("x").item()
    assert 2 * (3 - x) == pytest.approx(np.exp(x), abs=1e-6)
    first, second = COMM.allgather(term.designs)
    assert first == second
    return problem.driver.optimize_result


def check_both_ranks_take_the_same_steps():
    solve(*build())


def check_a_failure_on_one_rank_is_a_failed_evaluation_on_both():
    for method in ("compute", "compute_partials"):
        for rank in (0, 1):
            # OpenMDAO takes the totals from rank 0, so a NaN in the other's does no harm.
            can_be_nan = (method, rank) != ("compute_partials", 1)
            for error in [om.AnalysisError("diverged")] + [None] * can_be_nan:
                history = solve(*build((method, rank, error))).history
                assert np.isnan(history.jac[1]).all() and np.isfinite(history.jac[2:]).all()


def check_a_bug_on_one_rank_is_raised_on_both():
    for method in ("compute", "compute_partials"):
        for rank in (0, 1):
            with pytest.raises(ZeroDivisionError, match="a bug"):
                build((method, rank, ZeroDivisionError("a bug")))[0].run_driver()


def check_a_checkpoint_goes_on_and_is_refused_on_both():
    problem, term = build(checkpoint="run.json", maxiter=2)
    assert not problem.run_driver().success
    problem.driver.options["maxiter"] = 50
    assert solve(problem, term).nfev == solve(*build()).nfev
    problem.set_val("load", 4.0)
    with pytest.raises(ValueError, match="different input 'load'"):
        problem.run_driver()


def main():
    assert COMM.size == 2, "Start this with mpiexec -n 2."
    # OpenMDAO builds these with PETSc, and in reverse mode never uses them.
    _TotalJacInfo._compute_jac_scatters = lambda *_: None
    checks = [item for name, item in globals().items() if name.startswith("check_")]
    with TemporaryDirectory() as folder, chdir(COMM.bcast(folder)):
        for check in checks:
            faulthandler.dump_traceback_later(PATIENCE, exit=True)
            check()
            COMM.barrier()
    if COMM.rank == 0:
        print(f"mpi: {len(checks)} passed on {COMM.size} ranks")


if __name__ == "__main__":
    try:
        main()
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
        # An ordinary exit would wait for the other rank.
        os._exit(1)
