import pytest

from zcnn.analysis import root_table
from zcnn.cli.tools import main


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_lists_every_root_and_draws(tmp_path, capsys):
    main(["roots", "-n", "16", "--paths", "0:1", "1:0", "2:-1", "2:0", "--constellation", "qpsk", "--max-states", "16"])
    table, notes = capsys.readouterr().out.split("\n\n")
    rows = root_table(16, [(0, 1), (1, 0), (2, -1), (2, 0)], order=4)
    for line, row in zip(table.splitlines()[1:], rows, strict=True):
        expected = row.root, row.slope, row.separated, row.time_span, row.frequency_span, row.memory, row.states
        assert tuple(map(int, line.split()[:7])) == expected
        assert ("*" in line, "time rule" in line) == (row.best, row.root == 11)
    assert "best: root 1 separates 2 of 4 cells, with 4 qpsk states" in notes
    (image,) = tmp_path.glob("runs/roots/*.png")
    assert image.read_bytes().startswith(b"\x89PNG")


def test_searches_on_where_the_rule_fails(tmp_path, capsys):
    main(["roots", "--max-delay", "9", "--max-doppler", "12", "--best", "--mode", "frequency", "-o", "plane.svg"])
    printed = capsys.readouterr().out
    assert "the smallest n that fits is 251" in printed
    assert "best: root 25 separates 250 of 250 cells" in printed
    assert "250 cells on 250 taps" in (tmp_path / "plane.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--paths 0-1", "DELAY:DOPPLER"),
        ("--paths 0:1 --max-delay 3", "given twice"),
        ("--speed-kmh 300", "--profile"),
        ("--profile evb", "eva"),
        ("--root 6", "coprime"),
        ("--max-states 2", "no root fits"),
        ("-n 65536 --max-delay 9", "past the limit"),
        ("-o results.csv", "not an image"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["roots", *arguments.split()])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not any(tmp_path.iterdir())
