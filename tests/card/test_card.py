import codecs
import json
import resource
import shutil
import subprocess
import sys
from typing import Annotated, Literal

import pytest
import yaml
from pydantic import Field

from ran_hep import InputError
from ran_hep.card.loading import load_card
from ran_hep.card.model import Card
from ran_hep.events.plan import make_plan
from ran_hep.section import Section

TEXT = """simulation: {files: [sim.root]}
data: {files: [data.root]}
observables:
  m: {label: "µ", bins: [50, 0, 75]}
  M:
training: {critic_rate: 0.0001}
"""


def loaded(folder, content):
    (folder / "card.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_card(folder / "card.yaml", Card)[0]


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("0.0001", "1e-4"),
        TEXT.replace("[sim.root]", "sim.root").replace("{files: [data.root]}", "data.root"),
        TEXT.replace("simulation", "Simulation").replace("files", "FILES").replace("label", "Label"),
        json.dumps(yaml.safe_load(TEXT), indent="\t"),
        f"---\n{TEXT}\n\n...\n",
        TEXT.replace(": ", ":\xa0"),
        TEXT + "method: RAN\nnormalize: Shape\n",
    ],
    ids=["bom", "crlf", "utf16", "utf16be", "1e-4", "one-file", "case", "json", "markers", "nbsp", "choices"],
)
def test_cards_as_people_save_them(tmp_path, content):
    clean = loaded(tmp_path, TEXT)
    assert list(clean.observables) == ["m", "M"]
    assert loaded(tmp_path, content) == clean


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (TEXT + "data: other.root\n", ["line 7", "'data' is repeated"]),
        (TEXT.replace("  M:", "\tM:"), ["line 5", "tab"]),
        (TEXT.replace("observables", "observabels"), ["observabels", "Did you mean 'observables'"]),
        (TEXT.replace("critic_rate", "critic_rat"), ["training", "Did you mean 'critic_rate'"]),
        (TEXT.replace("data: {files: [data.root]}", ""), ["'data' is missing"]),
        (TEXT.replace("50, 0, 75", "50, 75, 0"), ["observables.m", "low < high"]),
        (TEXT.replace("50, 0, 75", "1e9, 0, 75"), ["observables.m", "1000"]),
        (TEXT + "uncertainties: {bootstrap: 100000}", ["bootstrap", "100000", "2000"]),
        (TEXT + "jets: {radius: -1}", ["jets.radius", "-1"]),
        (TEXT + "jets: {axes: wta}", ["jets.axes", "wta_kt"]),
        (TEXT + "selection: {gen: 'm = 3'}", ["selection.gen", "=="]),
        (TEXT + "backgrounds: {top: {files: t.root}}", ["backgrounds.top", "events"]),
        (TEXT + "backgrounds: {top: {files: t.root, cross_section: 2}}", ["top", "luminosity"]),
        (TEXT + "uncertainties: {variations: {'a b': {weight: w}}}", ["a b", "branch name"]),
        (TEXT + "seed: !!python/object/apply:os.getpid []", ["line 7"]),
        (TEXT.encode("latin-1"), ["line 4", "UTF-8"]),
        ("", ["'simulation' is missing"]),
    ],
    ids=range(17),
)
def test_a_slip_is_named(tmp_path, content, words):
    with pytest.raises(InputError) as error:
        loaded(tmp_path, content)
    assert all(word in str(error.value) for word in ["card.yaml", *words]), error.value


def test_a_key_is_judged_by_its_type_and_not_by_words_in_its_annotation():
    class Tricky(Section):
        kind: Literal["boolean", "other"] | None = None
        title: Annotated[str, Field(description="Literal text")] | None = None
        either: Annotated[tuple[str, ...], Field(max_length=2)] | bool = False

    parsed = Tricky.parse({"kind": "OTHER", "title": "Kept", "either": True}, "card")
    assert (parsed.kind, parsed.title, parsed.either) == ("other", "Kept", True)
    with pytest.raises(InputError, match="no switch"):
        Tricky.parse({"kind": True}, "card")


def test_paths_with_a_tilde_spaces_and_brackets(toys, tmp_path, monkeypatch):
    folder = tmp_path / "my files [v2]"
    shutil.copytree(toys, folder)
    monkeypatch.setenv("HOME", str(tmp_path))
    (folder / "card.yaml").write_text(
        "simulation: sim_*.root\ndata: '~/my files [v2]/data.root'\nobservables: [x]\n"
    )
    plan = make_plan(folder / "card.yaml")
    assert [file.entries for file in plan.simulated_files] == [3000, 2000]
    assert plan.card.data.files == (str(folder / "data.root"),)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(30))


@pytest.mark.parametrize(
    "content",
    [LAUGHS, "a: &a [*a]", "a: " + "[" * 100_000, "#" * 5_000_000, TEXT + f"selection: '{'(' * 9000}'"],
    ids=["aliases", "cycle", "nesting", "size", "depth"],
)
def test_limits_refuse_quickly_under_caps(tmp_path, content):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    (tmp_path / "card.yaml").write_text(content)
    code = "from ran_hep.card import loading, model; loading.load_card('card.yaml', model.Card)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, preexec_fn=cap, capture_output=True, text=True
    )
    assert done.stderr.splitlines()[-1].startswith("ran_hep.errors.InputError: card.yaml")
