"""What is released keeps working, and the package keeps its shape."""

import ast
import inspect
import json
import re
import subprocess
import sys

import typer

import ran_hep
from ran_hep.card import jets, model
from ran_hep.cli import app
from ran_hep.ran import settings
from ran_hep.section import Section
from tests.helpers import REPO

ORDER = """errors arrays constants section large cache workers shards compute problem basis polish fit ran
baselines methods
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
    for path in (REPO / "ran_hep").rglob("*.py"):
        own = path.relative_to(REPO / "ran_hep").parts[0].removesuffix(".py")
        tree = ast.parse(path.read_text())
        # A name that is only an annotation loads nothing.
        body = [
            n for n in tree.body if not (isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING")
        ]
        for node in ast.walk(ast.Module(body, [])) if own != "__init__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ran_hep"):
                for name in node.module.split(".")[1:2] or [each.name for each in node.names]:
                    assert ORDER.index(name) <= ORDER.index(own), (path, node.module)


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
