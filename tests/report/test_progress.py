from ran_hep.report.pages.progress import Stage, progress


def logged(capsys, stage, counts, total, seconds):
    now = [0.0]
    with progress(lambda: now[0]) as report:
        for done in counts:
            report(stage, done, total)
            now[0] += seconds
    return capsys.readouterr().err.splitlines()


def test_a_log_gives_the_time_left_in_few_lines(capsys):
    assert logged(capsys, "Reading", range(11), 10, 1) == ["Reading ..."]
    lines = logged(capsys, "Training", range(3601), 3600, 1)
    assert lines[:2] == ["Training ...", "Training: 30 of 3,600, 0:59:30 left"]
    assert 10 < len(lines) < 25


def test_a_stage_that_starts_again_counts_its_passes(capsys):
    lines = logged(capsys, "Polish", [4, 8, 12, 16] * 3, 16, 6)
    assert lines[1] == "Polish: pass 2, 8 of 16, 0:00:12 left"


def test_work_that_was_found_done_does_not_set_the_pace():
    stage = Stage(iter([0, 660.09]).__next__)
    for done in range(91):
        stage.update(done, 100, done / 1000)
    stage.update(91, 100, 600.09)
    assert str(stage) == "91 of 100, 1:29:00 left"


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "1 of 3, 0:01:00 left" in "".join(logged(capsys, "Retraining", [0, 1], 3, 60))
