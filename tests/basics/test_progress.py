from lava_jax import progress


def test_long_work_writes_lines_into_a_file_and_short_work_none(monkeypatch, capsys):
    now = [0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 10)
    for count in 2, 12:
        for _ in progress.progress(range(count), label="training", unit="step", status=lambda: "loss 2"):
            now[0] += 4
    assert capsys.readouterr().err.splitlines() == [
        "training: 3 of 12 after 00:12, 00:36 left ( 4.00s/step), loss 2",
        "training: 11 of 12 after 00:44, 00:04 left ( 4.00s/step), loss 2",
    ]
