"""The example cards, the tutorials and the studies all run."""

import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import ran_hep
from tests.helpers import QUICK, REPO, SAMPLES, read, save

CARDS = sorted((REPO / "data_cards").glob("*.yaml"))


@pytest.mark.parametrize("card", CARDS, ids=lambda path: path.stem)
def test_every_card_runs(card, tmp_path, monkeypatch):
    content = card
    if card.stem == "uncertainties":  # it trains many times, so each game is short
        monkeypatch.chdir(card.parent)
        content = yaml.safe_load(card.read_text()) | {"training": QUICK}
    done = ran_hep.run(content, tmp_path / "out", plots=False)
    entries, sample = done.summary["cut_flow"]["simulation"]["read"], done.summary["card"]["simulation"][0]
    if isinstance(sample["tree"], dict):  # the weights follow the gen tree, and more events are read
        entries = len(read(sample["files"][0], sample["tree"]["gen"])["eventNumber"])
    assert len(read(tmp_path / "out" / "weights.root")["ran_weight"]) == entries
    if card.stem != "paper":  # that card is a trial of a few cycles
        scores = done.summary["metrics"].get("particle") or done.summary["metrics"]["detector"]
        assert scores["score_after"] < 0.4 * scores["score_before"]
        assert done.verdict.status != "failed"


def test_the_demo(cli, tmp_path):
    done = cli("demo", "--output", tmp_path / "demo")
    assert done.code == 0
    before, after = re.search(r"Mean of the observables.* (\S+) +(\S+) *\n", done.out).groups()
    assert float(after) < 0.04 < 0.18 < float(before)
    summary = json.loads((tmp_path / "demo/summary.json").read_text())
    assert summary["diagnostics"]["warnings"] == []
    false, true = (summary["predictions"][name]["all"] for name in ("Tune 26", "Retuned"))
    assert false["p_value"] < 1e-10 < 0.01 < true["p_value"]
    assert not true["needs"]
    errors = summary["relative_errors"]["m"]
    assert 0.01 < errors["stat_data"] < errors["total"] < 0.3
    assert re.search(rf"Data statistics.*\n.*\n +m +{100 * errors['stat_data']:.2f} ", done.out)
    assert (tmp_path / "demo/plots/01_m_particle.pdf").read_bytes().startswith(b"%PDF")


def test_the_skims_meet_their_target(shared):
    files = {name: str(shared / "data" / f"skim_{name}_*.root") for name in ("simulation", "data")}
    done = ran_hep.run(
        files | {"truth": files["data"], "observables": ["m", "M", "w", "tau21", "zg", "lnrho"]}
    )
    assert done.summary["metrics"]["particle"]["score_after"] <= 0.035


def follow(name, folder):
    """Run a tutorial's shell blocks in turn, then its Python blocks as one script."""
    blocks = re.findall(r"```(\w+)\n(.*?)```", (REPO / "docs/tutorials" / name).read_text(), re.DOTALL)
    code = {kind: "".join(text for own, text in blocks if own == kind) for kind in ("sh", "cpp", "python")}
    (folder / "mass.C").write_text(code["cpp"])
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = ""
    for command in ["bash", "-ec", code["sh"]], [sys.executable, "-c", code["python"]]:
        done = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | path,
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
        )
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    return printed


def test_the_tutorials(tmp_path):
    for name in "data_cards", "ran_hep":
        (tmp_path / name).symlink_to(REPO / name)
    assert "Wrote out/hepdata" in follow("command-line.md", tmp_path)
    spectrum, covariance = ran_hep.histogram(tmp_path / "out", "m", bins=(8, 0, 80))
    in_root, in_coffea = follow("root.md", tmp_path), follow("coffea.md", tmp_path)
    bins = np.array(re.findall(r"bin \d: (\S+) \+- (\S+)", in_root), dtype=float)
    np.testing.assert_allclose(
        bins.T, [spectrum.values(), np.diag(covariance["stat_data"]) ** 0.5], atol=2e-3
    )
    for printed in in_root, in_coffea:
        assert float(re.search(r"total: (\S+)", printed)[1]) == pytest.approx(spectrum.sum().value)


STUDIES = """ablation coverage data_ready gaussian inclusive_jets jets measurement nuisances observables
particles predictions robustness rules scaling signals versus"""


@pytest.mark.parametrize("name", STUDIES.split())
def test_every_study_has_a_quick_mode(name, tmp_path):
    importlib.import_module(f"analysis.{name}").main(["--quick", "--output", str(tmp_path)])
    tables = [path.read_text() for path in tmp_path.glob("*.md")]
    assert tables
    assert all(re.search(r"\| \d", table) and "nan" not in table for table in tables)
    assert (tmp_path / f"{name}.pdf").exists() == (name in {"ablation", "gaussian", "jets"})


@pytest.mark.parametrize("name", ["ablation", "gaussian", "jets"])
def test_the_papers_studies_take_a_users_files(name, tmp_path):
    files = {key: SAMPLES / f"{key}.root" for key in ("simulation", "data", "truth")}
    card = save(tmp_path / "card.json", files | {"observables": {"width": "2 * w"}, "auxiliary": []})
    importlib.import_module(f"analysis.{name}").main(
        ["--quick", "--card", str(card), "--output", str(tmp_path)]
    )
    assert ("width" if name != "gaussian" else "Distortion") in "".join(
        p.read_text() for p in tmp_path.glob("*.md")
    )
