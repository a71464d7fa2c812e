"""One optimizer for all the ranks of a parallel program."""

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

        self._run_on_leader(begin)

    def __call__(self, action: Callable[[Optimizer], Result]) -> Result:
        return self._run_on_leader(lambda: action(self._optimizer))

    def _run_on_leader(self, action: Callable[[], Result]) -> Result:
        # An error is sent too, or the other ranks would wait for ever.
        outcome: tuple[Any, Exception | None] = None, None
        if self._is_leader:
            try:
                outcome = action(), None
            except Exception as error:
                outcome = None, error
        result, raised = self._broadcast(outcome)
        if raised is not None:
            raise raised
        return result
