"""The rules of CONTRIBUTING.md: imports point down, and private names stay where they belong."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gpytorch_precon"
LAYERS = re.findall(r"^\| `([\w/]+)/` \|", (ROOT / "CONTRIBUTING.md").read_text("utf-8"), re.M)
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.relative_to(PACKAGE)
    for path in PACKAGE.glob("*/**/*.py")
}
TREES = {module: ast.parse((PACKAGE / path).read_bytes()) for module, path in PATHS.items()}


def folder(module):
    return PATHS[module].parent.as_posix()


def nodes(tree, with_annotations=True):
    """All of a file's nodes, or those outside ``if TYPE_CHECKING``."""
    for top in tree.body:
        is_for_types = isinstance(top, ast.If) and ast.unparse(top.test) == "TYPE_CHECKING"
        if with_annotations or not is_for_types:
            yield from ast.walk(top)


def imports(module, with_annotations=True):
    for node in nodes(TREES[module], with_annotations):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for alias in node.names:
                for candidate in (f"{source}.{alias.name}", source, f"{source}.__init__"):
                    if candidate in TREES:
                        yield candidate
                        break


def test_the_map_lists_every_folder():
    assert sorted(LAYERS) == sorted({folder(module) for module in TREES})


def test_imports_point_down_the_map():
    depth = {module: LAYERS.index(folder(module)) for module in TREES}
    assert [(a, b) for a in TREES for b in imports(a) if depth[b] < depth[a]] == []


def test_imports_form_no_cycle():
    graph = {module: set(imports(module, with_annotations=False)) for module in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def private_names_defined(tree):
    for node in nodes(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] if ast.unparse(node.value) == "self" else []


def private_names_used(tree):
    """Those of other objects. A subclass may use its parents' on itself."""
    for node in nodes(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.ImportFrom) else []
        if isinstance(node, ast.Attribute) and not re.fullmatch(
            r"self|super\([\w, ]*\)", ast.unparse(node.value)
        ):
            names = [node.attr]
        yield from (name for name in names if re.match(r"_(?!_|replace$|asdict$|fields$)", name))


def test_private_names_are_used_only_in_their_own_subpackage_or_in_a_hosts_file():
    defined = {}
    for module, tree in TREES.items():
        defined.setdefault(PATHS[module].parts[0], set()).update(private_names_defined(tree))
    foreign = {
        module: set(private_names_used(tree)) - defined[PATHS[module].parts[0]]
        for module, tree in TREES.items()
        if folder(module) != "hosts" and PATHS[module].stem != "host"
    }
    assert {module: names for module, names in foreign.items() if names} == {}
