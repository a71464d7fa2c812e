"""L-BFGS-B for a batch of independent problems that are evaluated together."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ..hosts.botorch import find_batched_lbfgs
from ..linalg.modes import one_blas_thread

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]


@one_blas_thread()
def minimize_each(
    objective: Objective,
    start: Tensor,
    bounds: Tensor,
    maxiter: int,
    ftol: float,
    stop: Callable[[], bool],
) -> tuple[Tensor, Tensor]:
    """The minimizers (``b x p``) and minima (``b``) from ``start``, within ``bounds`` (``2 x p``).

    ``objective`` maps ``b x p`` points to ``b`` values and ``b x p`` gradients. The search ends
    early once ``stop`` says so.
    """

    def to_numpy(tensor: Tensor) -> np.ndarray:
        return tensor.cpu().double().numpy()

    points = to_numpy(start).copy()
    limits = list(zip(*bounds.tolist(), strict=True))

    def evaluate(
        moved: np.ndarray, batch_indices: list[int] | int
    ) -> tuple[np.ndarray, np.ndarray]:
        points[batch_indices] = moved
        values, gradients = objective(torch.tensor(points).to(start))
        return to_numpy(values)[batch_indices], to_numpy(gradients)[batch_indices]

    def check_stop(_: object) -> None:
        if stop():
            raise StopIteration

    if len(points) > 1 and (fmin_l_bfgs_b_batched := find_batched_lbfgs()) is not None:
        results = fmin_l_bfgs_b_batched(
            evaluate,
            points.copy(),
            limits,
            factr=None,
            ftol=ftol,
            pgtol=ftol,
            maxiter=maxiter,
            callback=check_stop,
            pass_batch_indices=True,
        )[2]
    else:
        options = {"ftol": ftol, "gtol": ftol, "maxiter": maxiter}
        results = [
            scipy.optimize.minimize(
                evaluate,
                point,
                (i,),
                "L-BFGS-B",
                jac=True,
                bounds=limits,
                options=options,
                callback=check_stop,
            )
            for i, point in enumerate(points.copy())
        ]
    minimizers = torch.tensor(np.stack([result.x for result in results])).to(start)
    return minimizers, start.new_tensor([float(result.fun) for result in results])
