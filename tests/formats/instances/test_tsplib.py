from pathlib import Path

import pytest

import tuflp_gpu as tg
from tests.cli.conftest import cli

__all__ = ["cli"]

FILE = """NAME : four
COMMENT : made up, for a test; DIMENSION : 9
TYPE : TSP
DIMENSION: 4
EDGE_WEIGHT_TYPE : EUC_2D
NODE_COORD_SECTION
1 0 0
2 1.0 1e0
7 3 4
4 20 0
EOF
"""


@pytest.mark.parametrize(
    ("flags", "objective", "opened"),
    [
        ("--sites1 2", 2**0.5 + 13**0.5, ["2", "4"]),
        ("--sites1 2 --round down", 1 + 3, ["2", "4"]),
        ("--sites1 2 --round nearest --rate1 2", 2 * (1 + 4), ["2", "4"]),
        ("--fixed1 3 --close 1", 9 + 2**0.5, ["2", "7", "4"]),
    ],
)
@pytest.mark.parametrize("text", [FILE, FILE.replace("EUC", "CEIL").replace("EOF\n", "")])
def test_points_are_users_and_sites(cli, text, flags, objective, opened):
    Path("four.tsp").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    answer = cli(f"solve four.tsp --json {flags}").json
    assert (answer["objective"], answer["open1"]) == (pytest.approx(objective), opened)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("EUC_2D", "GEO", "line 5: the EDGE_WEIGHT_TYPE 'GEO' is not read"),
        ("EUC_2D", "EXPLICIT", "'EXPLICIT' is not read"),
        ("DIMENSION: 4", "DIMENSION: 2000000", "line 4: .* from 1 to 1,048,575"),
        ("DIMENSION: 4\n", "", "has no DIMENSION"),
        ("4 20 0\n", "", "line 9: the file ends; expected the number of point 4"),
        ("7 3 4", "7 3 x", "line 9: found 'x'; expected a number: the y of point 3"),
        ("7 3 4", "7 inf 4", "line 9: .*the x of point 3"),
        ("7 3 4", "2 3 4", "line 9: .*a whole number that no other has"),
        ("EOF", "DEMAND_SECTION\n1 5", "line 11: a DEMAND_SECTION is not read"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, right, wrong, message):
    (tmp_path / "a.tsp").write_text(FILE.replace(right, wrong))
    with pytest.raises(tg.InputError, match=f"a.tsp.*{message}"):
        tg.read(tmp_path / "a.tsp")


def test_options_for_points_do_not_apply_to_costs(cli):
    cli("generate dense 3 3 3 a.npz")
    outcome = cli("solve a.npz --round down")
    assert outcome.status == 2 and "do not apply" in outcome.err
