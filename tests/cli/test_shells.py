"""Printed commands paste into the user's shell, and Windows' wildcards are expanded."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from restore_cli.cli import quoting
from restore_cli.cli.wildcards import expand_wildcards

AWKWARD_WORDS = ["a b.png", "it's $(a) [photo].png", "motion:length=9,angle=30", "%OS% & 5%.png", "a`b^c;d", "x y\\"]


@pytest.mark.parametrize(
    ("word", "spelling"),
    [
        ("--psf", "--psf"),
        ("gaussian:1.5", "gaussian:1.5"),
        ("motion:length=9,angle=30", '"motion:length=9,angle=30"'),
        ("C:\\My pictures\\it's [1].png", '"C:\\My pictures\\it\'s [1].png"'),
        ("50% & more.png", '"50% & more.png"'),
        ("-a.png", '"-a.png"'),
        ("", '""'),
    ],
)
@pytest.mark.parametrize("from_cmd", [True, False])
def test_most_words_have_one_spelling_for_both_windows_shells(word, spelling, from_cmd, monkeypatch):
    monkeypatch.setattr(quoting, "_was_started_from_cmd", lambda: from_cmd)
    assert quoting.quote_for_windows(word) == spelling


@pytest.mark.parametrize(
    ("word", "for_cmd", "for_powershell"),
    [("it's $5.png", '"it\'s $5.png"', "'it''s $5.png'"), ("a%OS%.png", '"a"%"OS"%".png"', "'a%OS%.png'")],
)
def test_a_word_that_one_windows_shell_expands_is_spelt_for_the_one_in_use(word, for_cmd, for_powershell, monkeypatch):
    monkeypatch.setattr(quoting, "_was_started_from_cmd", lambda: True)
    assert quoting.quote_for_windows(word) == for_cmd
    monkeypatch.setattr(quoting, "_was_started_from_cmd", lambda: False)
    assert quoting.quote_for_windows(word) == for_powershell


@pytest.mark.parametrize("word", AWKWARD_WORDS)
def test_this_system_s_shell_reads_the_words_back(word, monkeypatch, tmp_path):
    monkeypatch.setattr(quoting, "_was_started_from_cmd", lambda: True)
    script = tmp_path / "echo.py"
    script.write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    line = quoting.command_line([sys.executable, str(script), word])
    shell = None if sys.platform == "win32" else shutil.which("bash")
    echoed = subprocess.run(line, shell=True, executable=shell, capture_output=True, check=True).stdout
    assert json.loads(echoed) == [word]


def test_only_stars_and_question_marks_are_wildcards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("scan", "other")
    for name in ("scan1.png", "scan2.png", "scan[1].png"):
        Path(name).touch()
    assert expand_wildcards(["scan?.png", "-o", "out/"]) == ["scan1.png", "scan2.png", "-o", "out/"]
    assert expand_wildcards(["scan[1].*"]) == ["scan[1].png"]
    literal = ["scan[1].png", "$scan.png", "%scan%.png", "~scan.png", "*.tif"]
    assert expand_wildcards(literal) == literal
    assert Path(*expand_wildcards(["~/scan.png"])) == Path.home() / "scan.png"
