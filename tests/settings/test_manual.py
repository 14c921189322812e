import re
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from phaseloop.settings.keys import KINDS, every_key, section_at, section_in
from phaseloop.settings.loading import validate
from tests.settings.samples import FORMAT_1

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "subject-file.md").read_text()
# Each heading that names a section, with the text beneath it.
PARTS = {
    tuple(path.split(".")) if path else (): text
    for path, text in re.findall(r"(?ms)^#+ (?:`([\w.]+)`|Top level)$(.*?)(?=^#)", PAGE)
}
KEYS = {path: hint for path, hint in every_key() if len(path) == 1 or path[0] not in KINDS}


def test_the_page_has_every_key():
    for path, hint in KEYS.items():
        if section_in(hint) and path[0] not in KINDS:
            assert path in PARTS
        else:
            assert f"`{path[-1]}`" in PARTS[path[:-1]], path


def test_the_devices_page_has_every_key_of_sources_and_outputs():
    page = (DOCS / "devices.md").read_text()
    assert not {path for path, _ in every_key() if path not in KEYS and f"`{path[-1]}" not in page}


@pytest.mark.parametrize("section", PARTS, ids=".".join)
def test_each_row_gives_a_key_with_its_default(section):
    fields = section_at(section, {}).model_fields
    rows = re.findall(r"(?m)^\| `(\w+)` \| `?(.*?)`? \|", PARTS[section])
    assert rows
    for key, stated in rows:
        default = "required" if fields[key].is_required() else fields[key].default
        assert YAML(typ="safe").load(stated) == (
            list(default) if type(default) is tuple else default
        )


def test_every_example_loads():
    whole, *parts = map(YAML(typ="safe").load, re.findall(r"(?s)```yaml\n(.*?)```", PAGE))
    assert len({validate(whole | part).model_dump_json() for part in [{}, *parts]}) == 4


def test_the_frozen_file_uses_every_key():
    """A key that a later release adds goes into a second frozen file."""

    def paths(node, path=()):
        yield path
        for item in node if isinstance(node, list) else [node]:
            for key, value in item.items() if isinstance(item, dict) else ():
                yield from paths(value, (*path, key))

    assert set(KEYS) <= set(paths(YAML(typ="safe").load(FORMAT_1)))
