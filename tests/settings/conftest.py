import pytest

from phaseloop.cli.main import main


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "S01.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def refusal(save, capsys):
    """What `check` says about a bad file, after the file's name."""

    def refusal(content):
        path = save(content)
        assert main(["check", str(path)]) == 78
        printed = capsys.readouterr()
        assert not printed.out
        assert printed.err.count("\n") == 1
        assert printed.err.startswith(f"{path}:")
        return printed.err.removeprefix(f"{path}:").strip()

    return refusal
