"""Find what makes the source hard to read. `python tests/readability.py FOLDER` lists it."""

import ast
import re
import sys
from collections import Counter, defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
MOST_FILES = 13
# A docstring that opens with one of these is a footnote to a sentence that is missing.
FRAGMENT = re.compile(r"(Of|By|Its?|Also|With|For|As|In|On|From|And|But|Or|They|Those|Where|If|Else)\b")
PRIVATE_WORDS = {"own", "chance", "chances", "dear", "ledger", "slips", "verdict", "verdicts", "room"}


def sources():
    paths = [*(ROOT / "lmte").rglob("*.py"), *(ROOT / "kernels").rglob("*.py")]
    return {path.relative_to(ROOT): ast.parse(path.read_text()) for path in sorted(paths)}


def opens_with_a_sentence(node):
    first = (ast.get_docstring(node) or "").split("\n\n")[0]
    return len(first.split()) >= 3 and first.endswith((".", ":")) and not FRAGMENT.match(first)


def names_used(tree):
    imported = {a.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for a in node.names}
    return imported | {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}


def missing_sentences(trees):
    """Modules, classes, and the functions that another file uses. An override has its base's docstring."""
    used = {path: names_used(tree) for path, tree in trees.items()}
    classes = {n.name: n for tree in trees.values() for n in tree.body if isinstance(n, ast.ClassDef)}

    def is_inherited(owner, name):
        bases = [ast.unparse(base).split("[")[0] for base in getattr(owner, "bases", [])]
        return any(
            is_inherited(classes[base], name) or name in [getattr(n, "name", "") for n in classes[base].body]
            for base in bases
            if base in classes
        )

    for path, tree in trees.items():
        if not opens_with_a_sentence(tree):
            yield path, 1, "the module does not open with a sentence"
        for owner in [tree, *(node for node in tree.body if isinstance(node, ast.ClassDef))]:
            for node in owner.body:
                if not isinstance(node, ast.FunctionDef | ast.ClassDef):
                    continue
                is_shared = any(node.name in names for other, names in used.items() if other != path)
                is_shared = is_shared and not node.name.startswith("_") and not is_inherited(owner, node.name)
                needs_one = isinstance(node, ast.ClassDef) or is_shared or ast.get_docstring(node)
                if needs_one and not opens_with_a_sentence(node):
                    yield path, node.lineno, f"{node.name} does not open with a sentence"


def is_boolean(node):
    if isinstance(node, ast.Call):
        return re.fullmatch(r"bool|isinstance|any|all|.*\.(any|all)", ast.unparse(node.func)) is not None
    if isinstance(node, ast.Name | ast.Attribute):
        return re.search(r"\b(is|has)_\w+$", ast.unparse(node)) is not None
    return isinstance(node, ast.Compare | ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not)


def clever_idioms(trees):
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                for side, other in ((node.left, node.right), (node.right, node.left)):
                    is_text = isinstance(side, ast.JoinedStr) or isinstance(getattr(side, "value", 0), str)
                    if (is_text or isinstance(side, ast.List | ast.Tuple)) and is_boolean(other):
                        yield path, node.lineno, "text or a list times a Boolean"
            if isinstance(node, ast.For) and isinstance(node.body[-1], ast.Raise | ast.Return):
                yield path, node.lineno, "a loop that stands for an if"
            items = node.iter if isinstance(node, ast.For | ast.comprehension) else None
            if isinstance(items, ast.IfExp) and {"()", "[]"} & set(
                map(ast.unparse, (items.body, items.orelse))
            ):
                yield path, items.lineno, "a loop over nothing that stands for an if"


def private_words(trees):
    for path, tree in trees.items():
        found = {}
        for node in ast.walk(tree):
            name = next(
                (getattr(node, key) for key in ("id", "arg", "attr", "name") if hasattr(node, key)), ""
            )
            if PRIVATE_WORDS & {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", str(name))}:
                found.setdefault(name, node.lineno)
        for name, line in found.items():
            yield path, line, f"{name} is not a word of the field"


def repeated_class_names(trees):
    places = defaultdict(list)
    for path, tree in trees.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append((path, node.lineno))
    for name, found in places.items():
        if len(found) > 1:
            yield from ((path, line, f"{len(found)} classes are called {name}") for path, line in found)


def crowded_folders(trees):
    for folder, files in Counter(path.parent for path in trees if path.name != "__init__.py").items():
        if files > MOST_FILES:
            yield folder, 0, f"{files} modules in one folder"


CHECKS = (missing_sentences, clever_idioms, private_words, repeated_class_names, crowded_folders)

if __name__ == "__main__":
    trees = sources()
    for path, line, fault in sorted(finding for check in CHECKS for finding in check(trees)):
        if str(path).startswith(tuple(sys.argv[1:]) or ""):
            print(f"{path}:{line}: {fault}")
