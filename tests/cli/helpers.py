"""What several test modules share."""

from pathlib import Path
from xml.etree import ElementTree

# u and v go by A, w by B, and both depots are supplied by P.
FILES = {
    "customers": "id,name,demand\nu,Una,10\nv,Vic,20\nw,Wyn,1000",
    "depots": "id,name,fixed cost,unit cost,capacity\nA,Ash,100,1,25\nB,Beech,200,2,\nC,,9e6,0,",
    "plants": "id,fixed cost,production cost\nP,1000,3\nQ,9e6,0",
    "lanes1": "customer,depot,cost,km\nu,A,1,4\nv,A,2,7\nw,B,3,1\nw,C,1,1",
    "lanes2": "depot,plant,cost\nA,P,5\nB,P,0.5\nC,Q,1",
}
OVERLOAD = "A (Ash) carries 30 of 25"


def save(files, folder="net"):
    Path(folder).mkdir(exist_ok=True)
    for name, text in files.items():
        Path(folder, f"{name}.csv").write_text(text + "\n")


def texts_of(path):
    return " ".join(each.text for each in ElementTree.parse(path).iterfind(".//{*}text"))


TIGHT = {
    "customers": "customer,demand\nAnn,40\nBob,40\nCy,40",
    "depots": (
        "id,name,fixed_cost,capacity\nd1,Northgate,100,80\nd2,Millpond,100,80\nd3,Quarry,400,80"
    ),
    "lanes": "customer,depot,cost per unit\n"
    + "\n".join(f"{user},d{k},{k}" for user in ("Ann", "Bob", "Cy") for k in (1, 2, 3)),
}
