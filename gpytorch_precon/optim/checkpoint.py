"""The checkpoint file: versioned JSON with a checksum, and one writer."""

import hashlib
import json
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .files import exclusive_and_synced, plain, replace_file
from .problem.evaluation import Evaluation
from .problem.optimality import optimality_at
from .state import Run, State

FORMAT, VERSION = "gpytorch_precon checkpoint", 1
# The format's names for the fields of ``State``, where they differ.
_STORED_AS = {"radius_vector": "reach", "step_fraction": "used", "awaits_estimate": "unsettled"}
# These fields are optional, and lie beside the state, whose keys the format fixes.
_BESIDE_STATE = ("restoration", "funnel")
# The checksum lies within this many bytes of the start, so they tell one save from another.
_HEAD = 200


class Checkpoint:
    """One run's file. The path is resolved once, so links and a change of folder do no harm."""

    def __init__(self, path: str | PathLike[str], identity: dict[str, Any]) -> None:
        self.path, self._identity = Path(path).resolve(), plain(identity)
        # The start of the file as it was last read or written here.
        self._head: bytes | None = None
        # Each evaluation is encoded once, which would otherwise be most of a save.
        self._texts: dict[Evaluation, bytes] = {}

    def resumed(self, run: Run) -> Run:
        """The stored run. If there is none, ``run`` is stored, to fail before anything is paid."""
        if not self.path.exists():
            self.save(run)
            return run
        content = self.path.read_bytes()
        stored, texts = self._verified(content)
        own, theirs = self._identity, stored["problem"]
        if differing := [key for key in own if theirs.get(key, own[key]) != own[key]]:
            names = " and ".join(differing).replace("problem_id", "problem_id or args")
            raise ValueError(
                f"checkpoint {self.path} is from another problem, with a different "
                f"{names}. The file was left as it is. Pass another path."
            )
        evaluations = [_evaluation_from(each) for each in stored["evaluations"]]
        self._identity, self._head = {**theirs, **own}, content[:_HEAD]
        self._texts = dict(zip(evaluations, texts, strict=True))
        latest = evaluations.pop() if stored.get("last_is_unjudged") else None
        sizes = stored["constraint_sizes"]
        problem = replace(run.problem, sizes=None if sizes is None else tuple(sizes))
        run = Run(problem, run.settings, tuple(evaluations), (), _state_from(stored), latest)
        optimality = tuple(optimality_at(problem, each, run.first_scales) for each in evaluations)
        return replace(run, optimality=optimality)

    def _verified(self, content: bytes) -> tuple[dict[str, Any], list[bytes]]:
        """The file's run, and the text of each evaluation."""
        try:
            document = json.loads(content)
            version, run = document["version"], document.get("run")
            intact = document["format"] == FORMAT and isinstance(version, int)
            if intact and version == VERSION:
                texts = [_encoded(each) for each in run["evaluations"]]
                intact = _checksum(_run_text(run, texts)) == document["sha256"]
        except (ValueError, KeyError, TypeError):
            intact = False
        if not intact:
            raise ValueError(
                f"checkpoint {self.path} is damaged or is not a checkpoint. The file was left as "
                "it is. Restore it, or pass another path to start afresh."
            )
        if version != VERSION:
            raise ValueError(
                f"checkpoint {self.path} must have format version {VERSION}; got {version}. "
                "Upgrade gpytorch_precon."
            )
        return run, texts

    def save(self, run: Run) -> None:
        evaluations = run.history if run.latest is None else (*run.history, run.latest)
        self._texts = {e: self._texts.get(e) or _encoded(_entry_of(e)) for e in evaluations}
        state = {_STORED_AS.get(name, name): value for name, value in vars(run.state).items()}
        fields = {
            "constraint_sizes": run.problem.sizes,
            **{name: state.pop(name) for name in _BESIDE_STATE},
            "last_is_unjudged": run.latest is not None,
            "state": state,
        }
        text = _run_text({**plain(fields), "problem": self._identity}, list(self._texts.values()))
        header = {"format": FORMAT, "version": VERSION, "sha256": _checksum(text)}
        opening = json.dumps(header)[:-1].encode() + b', "run": '
        with exclusive_and_synced(self.path.parent):
            self._refuse_second_writer()
            replace_file(self.path, opening, text, b"}")
            self._head = (opening + text[:_HEAD])[:_HEAD]

    def _refuse_second_writer(self) -> None:
        try:
            with self.path.open("rb") as file:
                head = file.read(_HEAD)
        except FileNotFoundError:
            return
        if head != self._head:
            raise ValueError(
                f"checkpoint {self.path} was changed by another run, and was left as it is. This "
                "run's evaluations are in its result. Open the file anew, and tell it the missing."
            )


def _encoded(item: Any) -> bytes:
    return json.dumps(item, sort_keys=True).encode()


def _run_text(run: dict[str, Any], evaluations: list[bytes]) -> bytes:
    """``_encoded(run)``, with these texts as its evaluations."""
    texts = {key: _encoded(value) for key, value in run.items() if key != "evaluations"}
    texts["evaluations"] = b"[%b]" % b", ".join(evaluations)
    return b"{%b}" % b", ".join(b"%b: %b" % (_encoded(key), texts[key]) for key in sorted(texts))


def _checksum(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


def _entry_of(each: Evaluation) -> dict[str, Any]:
    arrays = {"x": each.x, "values": each.values, "gradients": each.gradients}
    return plain({**arrays, "origin": each.origin, "wild": each.outlier})


def _evaluation_from(entry: dict[str, Any]) -> Evaluation:
    x, values, gradients = (np.array(entry[key], float) for key in ("x", "values", "gradients"))
    return Evaluation(x, values, gradients, entry["origin"], entry["wild"])


def _state_from(stored: dict[str, Any]) -> State:
    names = {key: name for name, key in _STORED_AS.items()}
    state: dict[str, Any] = {names.get(key, key): value for key, value in stored["state"].items()}
    state |= {key: float(value) for key, value in state.items() if isinstance(value, str)}
    if state["radius_vector"] is not None:
        state["radius_vector"] = [float(each) for each in state["radius_vector"]]
    state |= {name: stored.get(name) for name in _BESIDE_STATE}
    return State(**state)
