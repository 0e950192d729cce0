"""A text table's rows are read as they were written, or are counted in a warning."""

import numpy as np
import pandas as pd
import pytest

import ran_hep
from ran_hep.read.sources import open_source

NAN = np.nan


def read(tmp_path, text):
    (tmp_path / "a").write_text(text)
    with open_source(str(tmp_path / "a"), None) as source:
        return source.read("x", 0, source.entries).to_list(), " ".join(source.notes)


@pytest.mark.parametrize(
    ("text", "x", "note"),
    [
        ('x\n""\n1\n""\n', [NAN, 1, NAN], ""),
        ("x,y\n,\n1,2\n,\n,\n", [NAN, 1, NAN, NAN], ""),
        ("x\ty\n1\t2\n\t\n3\t4\n", [1, NAN, 3], ""),
        ("x,y\n" + ",\n" * 300 + "1,2\n", [NAN] * 300 + [1], ""),
        ("x,y\n1,2\n,\n,\n", [1], "skipped 2 lines without any value (first line 3"),
        ("x\n1\n\n\n2\n\n", [1, 2], "skipped 2 lines without any value (first line 3"),
        ("p,x\nZ,1\n#gamma+jets,2\n#bar{t}t,3\n", [1, 2, 3], ""),
        ("p x\n#gamma 1\n#mu#mu 2\n", [1, 2], ""),
        ("#p,x\n#gamma,1\nZ,2\n", [1, 2], ""),
        ("p\tq\tx\nZ\ta\t1\n\t#b\t2\n", [1, 2], ""),
        ("p,x\nZ,1\n#1,2\n#jets,3\n", [1, 2, 3], "took 2 lines behind #"),
        ("p,x\nZ,1\n#Z,2\n# W,3\n#Total,6\n", [1], "skipped 3 lines behind # (first line 3: '#Z,2')"),
        ("x,y\n1,2\n#3,4\n", [1], "skipped 1 line behind #"),
        ("# x y\n# muon channel\n1 2\n", [1], "skipped 1 line behind #"),
        ("# muon channel\n# x y\n1 2\n", [1], ""),
        ("# x y\n# run 2018\n1 2\n", [1], "skipped 1 line behind #"),
        ("# y x\n# x y\n1 2\n", [1], "could be it too"),
        ("x,y\n1,2\ny,x\n4,3\nx,y\n5,6\n", [1, 3, 5], "skipped 2 lines that repeat the header"),
        ("# x y\n1 2\n# y x\n4 3\n", [1, 3], "repeat the header"),
        (",x,y1\n0,1,2\n\ufeff,y1,x\n0,4,3\n", [1, 3], "repeat the header"),
        ("Muons\nx,y\nGeV,mm\n1,2\nMuons\nx,y\nGeV,mm\n3,4\n", [1, 3], "skipped 3 lines that repeat"),
        ("x,y\ncounts,counts\n1,2\n", [1], "skipped 1 line below the header as units"),
        ("y,x\n1,12.25\n2,1", [12.25, 1], "line 3, the last, has no line end"),
        ("y,x\n1,12.25\n2,13.75", [12.25, 13.75], ""),
        ("p\tx\ty\nZ\t1\t2\nZ\t\t3\nZ\t4\t5\n", [1, NAN, 4], ""),
        ("p\tx\ty\nZ\t1\t2\n\t3\t3\nZ\t4\t\nZ\t5\t6\n", [1, 3, 4, 5], ""),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_each_row_is_read_or_counted(tmp_path, text, x, note):
    found, notes = read(tmp_path, text)
    assert np.array_equal(found, x, equal_nan=True)
    assert note in notes if note else not notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\nx,z\n3,4\n", "line 3 starts another table"),
        ("# x y\n1 2\n# pt eta\n3 4\n", "line 3 starts another table"),
        ("y,x\n" + "1,1.250e+02\n" * 20 + "1,1.250e+0", "line 22, the last, is cut short"),
        ("x,y,z\n1,2,3\n1,2,3\n4,5", "seems cut short"),
    ],
    ids=["other-name", "other-comment", "within-a-number", "within-a-row"],
)
def test_other_tables_and_cut_files_are_refused(tmp_path, text, message):
    with pytest.raises(ran_hep.InputError, match=message):
        read(tmp_path, text)


def test_check_counts_empty_rows_and_shows_skipped_ones(tmp_path):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(300) < 0.6, rng.normal(size=300), NAN)
    pd.DataFrame({"gen_x": x, "reco_x": x + 0.1}).to_csv(tmp_path / "mc.csv", index=False)
    (tmp_path / "data.csv").write_text(pd.DataFrame({"x": x}).to_csv(index=False) + "#0.5\n")
    card = {"simulation": tmp_path / "mc.csv", "data": tmp_path / "data.csv"}
    checked = ran_hep.check(card | {"observables": {"x": {"optional": True}}}, workers=1)
    assert checked.cut_flow["simulation"]["read"] == checked.cut_flow["data"]["read"] == 300
    (note,) = (each for each in checked.warnings if "skipped" in each)
    assert "data.csv: skipped 1 line behind # (first line 302" in note
