"""One optimizer for all the ranks of a parallel program."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from ..optim.optimizer import Optimizer

Result = TypeVar("Result")


class SharedOptimizer:
    """Only the leading rank has an optimizer, and it sends each answer to the others.

    So all ranks take the same steps whatever their rounding, and one of them writes the checkpoint.
    Every rank must make every call.

    Args:
        broadcast: Gives each rank the object that the leader passed.
    """

    def __init__(
        self, build: Callable[[], Optimizer], is_leader: bool, broadcast: Callable[[Any], Any]
    ) -> None:
        self._is_leader, self._broadcast = is_leader, broadcast
        self._optimizer: Optimizer

        def begin() -> None:
            self._optimizer = build()

        run_on_leader(begin, is_leader, broadcast)

    def __call__(self, action: Callable[[Optimizer], Result]) -> Result:
        return run_on_leader(lambda: action(self._optimizer), self._is_leader, self._broadcast)


def run_on_leader(
    action: Callable[[], Result], is_leader: bool, broadcast: Callable[[Any], Any]
) -> Result:
    """Give every rank the result of the leader's ``action``, or raise its error on every rank."""
    outcome = None
    if is_leader:
        try:
            outcome = action(), None
        except Exception as error:
            # The other ranks would otherwise wait for ever.
            broadcast((None, _make_portable(error)))
            raise
    result, raised = broadcast(outcome)
    if raised is not None:
        raise raised
    return result


def run_on_all_ranks(
    action: Callable[[], object], gather: Callable[[Any], list[Any]], tolerated: type[Exception]
) -> str | None:
    """Run ``action`` on every rank, and give them all one outcome.

    That is ``None`` if it worked everywhere, or else the text of a ``tolerated`` error. Any other
    error is raised on every rank.

    Args:
        gather: Gives each rank the list of the objects that all of them passed.
    """
    own = None
    try:
        action()
    except tolerated as error:
        own = str(error)
    except Exception as error:
        gather(_make_portable(error))
        raise
    outcomes = gather(own)
    for rank, outcome in enumerate(outcomes):
        if isinstance(outcome, Exception):
            raise outcome from RuntimeError(f"Rank {rank} raised this, and has its traceback.")
    return next((text for text in outcomes if text is not None), None)


def _make_portable(error: Exception) -> Exception:
    """Copy an error for other ranks. One that pickle cannot rebuild is sent as its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {type(error).__name__}: {error}")
