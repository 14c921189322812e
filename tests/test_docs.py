import re
from pathlib import Path

import pytest

from phaseloop.cli.main import _parser
from phaseloop.offline.calibration.excerpt import LEAST_CYCLES
from phaseloop.offline.coupling import MOST_CHANNELS
from phaseloop.service.operator_log import RECORDED_ONLY
from phaseloop_drivers.recordings.timing import RATES_HZ

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_log_page_lists_exactly_the_events_that_the_daemon_logs():
    folders = [ROOT / "daemon/phaseloop" / name for name in ("engine", "service")]
    source = "".join(path.read_text() for folder in folders for path in folder.rglob("*.py"))
    calls = r'(?:notice|notify|_report_break|log\.\w+\)?|"event": |report\("failed", )\(?\s*'
    logged = set(re.findall(calls + r'"(\w+)"', source)) - {"scored", *RECORDED_ONLY}
    logged |= {
        name.lower() for name in re.findall(r"_(?:lose|failed)\(Cause\.(?!STOP)(\w+)", source)
    }
    table = (ROOT / "docs/log.md").read_text().partition("## Events")[2]
    listed = set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", table, re.MULTILINE))))
    assert listed == logged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_flag_that_takes_a_number_has_its_limits_stated():
    table = (ROOT / "docs/commands.md").read_text().partition("## Limits on flags")[2]
    rows = {
        (command, flag): text
        for commands, flag, text in re.findall(r"(?m)^\| (`.*?`) \| `(--[\w-]+)` \| (.*)", table)
        for command in re.findall(r"\w+", commands)
    }
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            if action.type not in (None, Path) and action.option_strings:
                text = rows[command, action.option_strings[0]]
                assert action.default is None or text.startswith(f"{action.default} |")
    assert f"At least {LEAST_CYCLES} cycles" in rows["calibrate", "--seconds"]
    assert f"2 to {MOST_CHANNELS} channels" in rows["coupling", "--channels"]
    assert "From {:g} to {:,.0f}.".format(*RATES_HZ) in rows["replay", "--rate-hz"]


def test_every_make_target_that_a_page_names_exists():
    phony = re.search(r"(?m)^\.PHONY:(.*)", (ROOT / "Makefile").read_text())[1].split()
    text = "".join(page.read_text() for page in PAGES)
    assert set(re.findall(r"`make\s(\w+)`", text)) <= set(phony)
