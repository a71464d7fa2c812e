"""Imports point down the layers only, and no file reads another's private names."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "gpytorch_precon"
LAYERS = [
    "integrations",
    "paper",
    "optim",
    "models",
    "fitting",
    "inference",
    "kernels",
    "linalg",
    "hosts",
]
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.glob("*/**/*.py")
}


def imports(module):
    package = module.rpartition(".")[0]
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{source}.{alias.name}"
                yield submodule if submodule in TREES else source, alias.name


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_imports_point_down_and_form_no_cycle():
    graph = {module: {source for source, _ in imports(module)} for module in TREES}
    TopologicalSorter(graph).prepare()

    def depth(module):
        return LAYERS.index(module.split(".")[1])

    assert [(a, b) for a in graph for b in graph[a] if depth(b) < depth(a)] == []


def test_no_file_reads_a_private_name_that_only_another_defines():
    def defined(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node.name
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                yield getattr(node, "attr", None) or getattr(node, "id", "")

    own = {module: set(filter(is_private, defined(tree))) for module, tree in TREES.items()}
    # Members of the hosts' classes, which ours both define and read.
    ours = set().union(*own.values()) - {"_size", "_matmul", "_interleaved", "_is_linear"}
    ours -= {"_problem", "_outputs"}
    for module, tree in TREES.items():
        read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        read |= {name for _, name in imports(module)}
        assert (module, read & ours - own[module]) == (module, set())
