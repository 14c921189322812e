import sys

from phaseloop.cli import control


def test_status_gives_each_doubt_a_line_of_its_own_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    control._show({"state": "armed", "doubts": ["It's assumed.", "Channel \x1b[2J is flat."]})
    state, first, second = capsys.readouterr().out.splitlines()
    assert (state, first) == ("state  armed", "doubt  It's assumed.")
    assert second.endswith("is flat.")
    assert "\x1b" not in second
