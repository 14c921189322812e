import re
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from phaseloop.settings import rules
from phaseloop.settings.document import MOST_LEVELS, MOST_VALUES
from phaseloop.settings.keys import KINDS, every_key, section_at, section_in
from phaseloop.settings.loading import validate
from phaseloop.settings.name import MOST_BYTES
from phaseloop.settings.rhythm import Band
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
    page = "".join((DOCS / f"{name}.md").read_text() for name in ("amplifiers", "outputs", "sound"))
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


def limits_in(schema):
    """Each bound of a JSON schema and of its parts, in the manual's words."""
    low, high = schema.get("minimum"), schema.get("maximum")
    if low is not None:
        yield f"at least {low}" if high is None else f"from {low} to {high}"
    elif "exclusiveMinimum" in schema:
        yield f"above {schema['exclusiveMinimum']}" + ("" if high is None else f" and up to {high}")
    if "maxLength" in schema:
        yield f"{schema['minLength']} to {schema['maxLength']}"
    if "maxItems" in schema and "prefixItems" not in schema:
        least = schema.get("minItems", "up")
        yield f"{least} to {schema['maxItems']}"
    yield from (f"`{choice}`" for choice in schema.get("enum", ()))
    for part in (*schema.get("anyOf", ()), *schema.get("prefixItems", ()), schema.get("items")):
        yield from limits_in(part) if part else ()


@pytest.mark.parametrize("section", PARTS, ids=".".join)
def test_each_row_states_the_limits_that_the_model_sets(section):
    texts = dict(re.findall(r"(?m)^\| `(\w+)` \|(.*)", PARTS[section]))
    texts |= {path[-1]: text for path, text in PARTS.items() if path and path[:-1] == section}
    schemas = section_at(section, {}).model_json_schema()["properties"]
    for key in texts.keys() - {"band", "range_hz"}:  # whose rows give a validator's tighter limits
        stated = re.sub(r"(?<=\d),(?=\d)", "", texts[key])
        for limit in limits_in(schemas[key]):
            assert re.search(re.escape(limit) + r"(?!\.?\d)", stated), f'{key}: say "{limit}"'


def test_the_limits_stated_for_the_band_are_those_of_its_validator():
    stated = re.search(r"lower edge can be (\S+) to (\S+), and the upper (\S+) to (\d+)", PAGE)
    a, b, c, d = map(float, stated.groups())
    for band in ((a, c), (b, d)):
        assert Band(channel="O2", frequency_hz=10, band=band).band == band
    for band in ((a - 1e-6, c), (b + 1e-6, d), (a, c - 1e-6), (b, d + 1e-6)):
        with pytest.raises(ValueError, match="on either side of 1"):
            Band(channel="O2", frequency_hz=10, band=band)


def test_the_page_states_the_limits_that_are_not_on_one_key():
    page = " ".join(PAGE.split())
    assert f"at most {rules.MOST_LEARNED_CHANNELS} channels" in page
    assert f"at most {rules.MOST_SAMPLES_PER_CYCLE:,} samples" in page
    size = f"{MOST_BYTES // 1024} KiB, {MOST_VALUES:,} values and {MOST_LEVELS} levels"
    assert size in page


def test_every_example_loads():
    whole, *parts = map(YAML(typ="safe").load, re.findall(r"(?s)```yaml\n(.*?)```", PAGE))
    assert len({validate(whole | part).model_dump_json() for part in [{}, *parts]}) == 4


def test_the_frozen_file_uses_every_key():
    """A key that a later release adds goes into a frozen file of its own: format-1-*.yaml."""

    def paths(node, path=()):
        yield path
        for item in node if isinstance(node, list) else [node]:
            for key, value in item.items() if isinstance(item, dict) else ():
                yield from paths(value, (*path, key))

    files = [YAML(typ="safe").load(path) for path in FORMAT_1.parent.glob("format-1*.yaml")]
    assert all(map(validate, files))
    assert set(KEYS) <= set(paths(files))
