"""What is released keeps working, and the package keeps its shape."""

import ast
import graphlib
import inspect
import json
import re
import subprocess
import sys
from collections import Counter

import typer

import ran_hep
from ran_hep.card import jets, model
from ran_hep.cli import app
from ran_hep.ran import settings
from ran_hep.section import Section
from tests.helpers import REPO

ORDER = """errors arrays constants section large cache cluster workers shards compute problem basis polish
adversary fit ran baselines methods
verdict uncertainties solving card unfolding read observables events store report commands coffea cli
__main__""".split()  # noqa: SIM905


def card_keys():
    sections = {
        each
        for module in (jets, model, settings)
        for each in vars(module).values()
        if isinstance(each, type) and issubclass(each, Section)
    }
    return {each.__name__: list(each.model_fields) for each in sections}


def surface():
    """Every public name, argument, flag and card key. A positional argument is listed with its place."""
    found = {f"card {name}": keys for name, keys in card_keys().items()}
    for module in ran_hep, ran_hep.coffea:
        for name in module.__all__:
            thing, key = getattr(module, name), f"{module.__name__}.{name}"
            is_error = isinstance(thing, type) and issubclass(thing, Exception)
            parameters = (
                [] if is_error or name == "DelphesSchema" else inspect.signature(thing).parameters.values()
            )
            found[key] = [
                p.name if p.kind == p.KEYWORD_ONLY else f"{i}: {p.name}" for i, p in enumerate(parameters)
            ]
    for name, command in typer.main.get_command(app).commands.items():
        found[f"ran-hep {name}"] = [flag for each in command.params for flag in each.opts]
    return found


def test_the_public_surface_only_grows():
    frozen, now = json.loads((REPO / "tests" / "public_api.json").read_text()), surface()
    assert len(frozen) > 40
    for key, names in frozen.items():
        assert set(names) <= set(now[key]), key


def test_imports_run_one_way():
    for name, tree in modules():
        if name != "ran_hep":
            used = {each.split(".")[1] for each in imported(tree) if each.startswith("ran_hep.")}
            assert [each for each in used if ORDER.index(each) > ORDER.index(name.split(".")[1])] == [], name


def modules():
    for path in (REPO / "ran_hep").rglob("*.py"):
        yield (
            ".".join(path.relative_to(REPO).with_suffix("").parts).removesuffix(".__init__"),
            ast.parse(path.read_text()),
        )


def imported(tree):
    """The names that a module imports at any depth. One that is only for annotations loads nothing."""
    body = [n for n in tree.body if not (isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING")]
    for node in ast.walk(ast.Module(body, [])):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def test_no_modules_import_each_other():
    trees = dict(modules())
    graph = {name: set(imported(tree)) & trees.keys() - {"ran_hep"} for name, tree in trees.items()}
    assert "ran_hep.polish.prior" in graph["ran_hep.polish.solver"]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_solver_knows_no_events():
    trees = dict(modules())
    inside = {f"ran_hep.polish.{name}" for name in ("solver", "linear", "prior", "nuisance", "moments")}
    used = {name for each in inside for name in imported(trees[each])} & trees.keys()
    assert used - inside == {"ran_hep", "ran_hep.arrays", "ran_hep.constants"}


def test_no_two_types_share_a_name():
    names = Counter()
    for _, tree in modules():
        names.update(node.name.lstrip("_") for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
        targets = (ast.unparse(x) for node in tree.body if isinstance(node, ast.Assign) for x in node.targets)
        names.update(name.lstrip("_") for name in targets if re.fullmatch(r"_?[A-Z][a-z]\w*", name))
    assert len(names) > 150
    assert [name for name, count in names.items() if count > 1] == []


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_help_and_reading_load_nothing_heavy():
    loaded = "; import sys; print(sorted({'numpy', 'torch', 'matplotlib'} & set(sys.modules)))"
    assert python("import ran_hep.cli" + loaded).stdout == "[]\n"
    assert python("import ran_hep.problem.build, ran_hep.problem.result" + loaded).stdout == "['numpy']\n"
    assert python("import ran_hep; ran_hep.write_observables" + loaded).stdout == "['numpy']\n"


def test_a_missing_extra_names_its_install_line():
    done = python("import sys; sys.modules['coffea'] = None; import ran_hep; ran_hep.coffea")
    assert "pip install '.[coffea]'" in done.stderr.splitlines()[-1]


def test_the_manuals_links_lead_somewhere():
    pages = {path: path.read_text() for path in [REPO / "README.md", *(REPO / "docs").rglob("*.md")]}
    for path, text in pages.items():
        prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            page = (path.parent / (target or path.name)).resolve()
            assert page.exists(), (path, target)
            headings = re.findall(r"^#+ (.*)", pages.get(page, ""), re.MULTILINE)
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], anchor
