"""What reaches the terminal and the CSV files."""

import csv
import os
import subprocess
import sys

import pandas as pd

from fbkmr_jax.cli.spreadsheets import diagnostics_table, write_csv

CHATTY = """
import sys
from fbkmr_jax.cli.terminal import plain_terminal, say, show
with plain_terminal():
    for _ in range(int(sys.argv[2])):
        show("\\u925b \\x1b[2J")
        say("progress")
    open(sys.argv[1], "w").close()
"""


def test_text_cannot_become_a_formula(tmp_path):
    names = ["=1+1", "+a", "-2+3", "@SUM(A1)", " =1", "a;=1", "-3", "-1e-5", "pm-10"]
    table = pd.DataFrame({"=head": -1.5, "mixed": [-2, *names[:-1]]}, pd.Index(names, name="@index"))
    write_csv(table, tmp_path / "table.csv")
    heads, *rows = csv.reader((tmp_path / "table.csv").read_text().splitlines())
    safe = ["'=1+1", "'+a", "'-2+3", "'@SUM(A1)", "' =1", "a;'=1", "-3", "-1e-5", "pm-10"]
    assert heads == ["'@index", "'=head", "mixed"]
    assert [list(column) for column in zip(*rows, strict=True)] == [safe, ["-1.5"] * 9, ["-2", *safe[:-1]]]


def test_diagnostics_are_flattened():
    table = diagnostics_table({"rank": 3, "timings": {"total": 1.5}, "wild_rows": [4, 9], "warnings": []})
    assert table.to_numpy().tolist() == [
        ["rank", 3],
        ["timings.total", 1.5],
        ["wild_rows", 4],
        ["wild_rows", 9],
        ["warnings", None],
    ]


def test_a_broken_pipe_does_not_stop_the_work(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-c", CHATTY, tmp_path / "done", "50"], stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0
    assert (tmp_path / "done").exists()


def test_an_ascii_terminal_gets_escapes(tmp_path):
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-c", CHATTY, tmp_path / "done", "1"]
    assert subprocess.run(command, capture_output=True, env=environment).stdout.strip() == rb"\u925b \x1b[2J"
