"""Small tables that tests vary."""

# One site must open, and B is the better: 20 + 2 * 3 + 5 * 1.
USERS, SITES = "customer,demand\nu,2\nv,5", "depot,fixed cost\nA,10\nB,20"
LANES = "customer,depot,cost\nu,A,1\nu,B,3\nv,A,9\nv,B,1"
BASE = {"customers": USERS, "depots": SITES, "lanes1": LANES}
COST1 = [[1, 3], [9, 1]]


def numbers(instance):
    return instance.demand.tolist(), instance.fixed1.tolist(), instance.cost1.tolist()


CLEAR = BASE | {"lanes1": LANES.replace("cost", "unit cost")}
NUMBERED = {
    "customers": "customer,demand\n1,2\n2,5\n3,1",
    "depots": "depot\n1\n2",
    "lanes1": "customer,depot,unit cost\n1,1,1\n1,2,3\n2,1,9\n2,2,1\n3,1,0\n3,2,0",
}
