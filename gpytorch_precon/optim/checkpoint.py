"""The checkpoint file: versioned JSON with a checksum, replaced atomically."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .history import Evaluation, State

FORMAT, VERSION = "gpytorch_precon checkpoint", 1


@dataclass(frozen=True)
class Checkpoint:
    history: list[Evaluation]
    state: State
    constraint_sizes: list[int] | None


def plain(item: Any) -> Any:
    """``item`` in JSON's types. Numbers that JSON lacks become "nan", "inf" and "-inf"."""
    if isinstance(item, np.ndarray | np.generic):
        return item.tolist() if np.isfinite(item).all() else plain(item.tolist())
    if isinstance(item, dict):
        return {key: plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [plain(value) for value in item]
    return str(item) if isinstance(item, float) and not math.isfinite(item) else item


def write_json(path: Path, document: Any) -> None:
    """Write so that a kill at any moment leaves either the old file or the new one."""
    temporary = path.with_name(f"{path.name}.tmp")
    with temporary.open("w", encoding="utf-8") as file:
        file.write(json.dumps(plain(document), allow_nan=False))
        file.flush()
        os.fsync(file.fileno())
    os.replace(temporary, path)


def save(path: Path, problem: dict[str, Any], checkpoint: Checkpoint) -> None:
    run = plain(
        {
            "problem": problem,
            "constraint_sizes": checkpoint.constraint_sizes,
            "state": asdict(checkpoint.state),
            "evaluations": [vars(evaluation) for evaluation in checkpoint.history],
        }
    )
    write_json(path, {"format": FORMAT, "version": VERSION, "sha256": _digest(run), "run": run})


def load(path: Path, problem: dict[str, Any]) -> Checkpoint:
    advice = "The file was left as it is. Restore it, or pass another path to start afresh."
    try:
        document = json.loads(path.read_bytes())
        version = document["version"]
        is_ours = document["format"] == FORMAT and isinstance(version, int)
        intact = is_ours and (version != VERSION or _digest(document["run"]) == document["sha256"])
    except (ValueError, KeyError, TypeError):
        intact = False
    if not intact:
        raise ValueError(f"checkpoint {path} is damaged or is not a checkpoint. {advice}")
    if version != VERSION:
        raise ValueError(
            f"checkpoint {path} must have format version {VERSION}; got {version}. "
            "Upgrade gpytorch_precon."
        )
    run = document["run"]
    if differing := [key for key, own in plain(problem).items() if run["problem"][key] != own]:
        names = " and ".join(differing).replace("problem_id", "problem_id or args")
        raise ValueError(
            f"checkpoint {path} is from another problem, with a different "
            f"{names}. The file was left as it is. Pass another path."
        )
    history = [
        Evaluation(**_converted(each, list, partial(np.array, dtype=float)))
        for each in run["evaluations"]
    ]
    return Checkpoint(
        history, State(**_converted(run["state"], str, float)), run["constraint_sizes"]
    )


def _converted(fields: dict[str, Any], kind: type, convert: Callable[[Any], Any]) -> dict[str, Any]:
    return {
        key: convert(value) if isinstance(value, kind) else value for key, value in fields.items()
    }


def _digest(run: Any) -> str:
    return hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()
