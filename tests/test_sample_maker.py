"""The parts of `analysis.samples` that need no generator."""

import numpy as np
import pytest

from analysis.samples import flat
from analysis.samples.__main__ import main
from analysis.samples.catalogue import SAMPLES, Chunk
from tests.helpers import read


def test_chunks_take_consecutive_seeds_and_hold_the_events_asked_for():
    assert SAMPLES["herwig"].chunks(10_001, 7) == [Chunk(7, 5000), Chunk(8, 5000), Chunk(9, 1)]


def test_a_level_can_be_written_under_the_name_of_another(tmp_path):
    parts = [{"reco_m": np.array([m]), "trackloss_m": np.array([m - 1])} for m in (5.0, 8.0)]
    flat.write(tmp_path / "jets.root", flat.joined(parts), SAMPLES["data"].flat["jets_data_trackloss.root"])
    written = read(tmp_path / "jets.root", "jets")
    assert {name: list(each) for name, each in written.items()} == {"reco_m": [4, 7]}


@pytest.mark.parametrize("option", ["--events", "--first-seed"])
def test_a_zero_is_refused_before_anything_is_made(option, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([str(tmp_path / "jets"), option, "0"])
    assert f"{option} is 0" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
