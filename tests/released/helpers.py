"""What several test modules share."""

from tests.conftest import ROOT

ISLAND, ISLAND_OPTIMUM = ROOT / "examples" / "island", 688761.273499
TABLES = {
    "users": {"id": ["u", "v"], "amount": [2, 3]},
    "level1": {"id": ["a", "b"], "fixed_cost": [5, 4]},
    "level2": {"id": ["p"], "fixed_cost": [6]},
    "lanes1": {"users": list("uuvv"), "level1": list("abab"), "cost": [1, 9, 9, 2]},
    "lanes2": {"level1": ["a", "b"], "level2": ["p", "p"], "cost": [1, 1]},
}
