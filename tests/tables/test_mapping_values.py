"""Any value under any key of a mapping gives a result or one clear error."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

from tests.cli.conftest import cli
from tests.cli.helpers import save
from tuflp_gpu.tables.mapping.model import Settings

__all__ = ["cli"]

VALUES = ("5", "-1.5", "nan", "true", '"a\\u0000"', "9" * 400, "0x" + "f" * 5000, "2020-01-01")
VALUES += (
    "[]",
    "[[1], 2]",
    '["a", 0x' + "f" * 5000 + "]",
    "{ a = 1 }",
    '"demand / 0"',
    '"demand * 1e999"',
)
KEYS = [("", own.name) for own in fields(Settings)] + [("", "version"), ("", "level2")]
KEYS += [("[users]", key) for key in ("file", "sheet", "demand", "ignore", "more", "skip")]


@pytest.mark.parametrize(("table", "key"), KEYS)
def test_a_value_of_the_wrong_kind_is_named(cli, table, key):
    save({"customers": "id,demand,x,y\nu,2,0,0", "depots": "id,fixed cost,x,y\nA,1,3,4"})
    cli("inspect net --output good.toml")
    good = re.sub(rf"(?m)^{key} = .*\n", "", Path("good.toml").read_text(), count=1)
    for value in VALUES:
        line = f"{key} = {value}\n"
        text = re.sub(r"\[users\].*\n", lambda own: own[0] + line, good) if table else line + good  # noqa: B023
        Path("bad.toml").write_text(text)
        outcome = cli("inspect bad.toml")
        assert outcome.status in (0, 2), value
        assert outcome.status == 0 or (
            len(outcome.err) < 1500
            and re.search(rf"\.toml|\.csv|No such file|--{key.replace('_', '-')}", outcome.err)
        )
