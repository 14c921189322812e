import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import pytest

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_file_that_the_manual_asks_for(tmp_path):
    pytest.importorskip("hatchling")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = {name.partition(".data/data/")[2] or name for name in wheel.namelist()}
    assert {f"phaseloop/presets/{path.name}" for path in ROOT.glob("config/*")} <= names
    for folder in ("docs", "examples", "systemd"):
        files = [path.name for path in (ROOT / folder).iterdir() if path.is_file()]
        assert {f"share/phaseloop/{folder}/{name}" for name in files} <= names
