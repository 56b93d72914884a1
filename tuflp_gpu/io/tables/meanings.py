"""What a header says of its numbers: whether they are money, and then what each is paid for."""

from __future__ import annotations

import re
from enum import Enum, auto

from tuflp_gpu.io.tables import names
from tuflp_gpu.io.tables.names import word_set

_MONEY = word_set(
    "cost,price,rent,rental,tariff,fee,charge,expense,opex,capex,lease,wage,salary,investment,"
    "overhead,toll,surcharge,kosten,miete,preis,costo,coste,custo,coût,cout,prix,precio"
)
CURRENCY_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|CAD|AUD|BRL|MXN"
CURRENCY_SIGN = "[$€£¥₹]"
CURRENCIES = frozenset((*CURRENCY_CODES.lower().split("|"), "euro", "dollar"))
_NO_AMOUNT = word_set("center,centre,code,id,type,currency,category,class,index,date,name")
_FIXED = word_set(
    "fixed,fix,fixe,fijo,fixo,opening,open,setup,set,rent,rental,lease,miete,construction,build,"
    "building,installation,establishment,investment,capex,overhead"
)
_BY_UNIT = word_set(
    "variable,var,unit,handling,production,prod,processing,holding,throughput,manufacturing,"
    "marginal,packing,picking"
)
_UNITS = word_set(
    "unit,item,piece,pc,ton,tonne,t,mt,kg,lb,cwt,pallet,case,box,carton,order,parcel,package,"
    "product,cbm,litre,liter,l,gallon,barrel,bag,demand,qty"
)
_PERIODS = word_set(
    "year,yr,annum,month,mo,week,day,period,quarter,annual,yearly,monthly,weekly,daily"
)
_AREAS = word_set("sqm,sq,sqft,psf,square,acre,ha,hectare,area,m²,ft²")
_VEHICLES = word_set("truck,train,trip,vehicle,shipment,load,truckload,container,delivery,ftl")
_LENGTHS = {
    "km": "km",
    "kilometre": "km",
    "kilometer": "km",
    "tkm": "km",
    "mile": "mile",
    "mi": "mile",
}
_LENGTHS |= {"meter": "m", "metre": "m"}
_TIMES = {"hour": "hour", "hr": "hour", "h": "hour", "minute": "minute", "min": "minute"}
_TIMES |= {"second": "second", "sec": "second"}
_NEUTRAL = word_set("total,operating,operation,operational,running,the,of,in,to,a,k,up,level,per")
_QUANTITIES = _UNITS | word_set(
    "weight,volume,throughput,load,quantity,output,supply,flow,production"
)
_MONTHS = re.compile(
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sept?(ember)?|oct(ober)?"
    r"|nov(ember)?|dec(ember)?|(month|m|week|w|wk|q|quarter|period|p|t|day) \d\d?"
    r"|\d{4} \d\d?( \d\d)*( q \d)?|\d\d? per \d{4}"
)
_MUST_USE = word_set("must,forced,force,required,mandatory")
_CAN_USE = word_set("can,may,allowed,available,eligible,usable")


class Sense(Enum):
    FIXED = auto()  # once, for a site that is open
    BY_UNIT = auto()  # for each unit of demand
    BY_DISTANCE = auto()  # for each unit of demand and of a lane's length or time
    BARE = auto()  # money, and no more is said
    UNCLEAR = auto()


def _per(found: list[str]) -> set[str]:
    return set(found[found.index("per") + 1 :]) - {"per", "of", "a"} if "per" in found else set()


def is_money(header: str, also: frozenset[str] = frozenset()) -> bool:
    found = set(names.all_words(header))
    if found & _NO_AMOUNT or (is_capacity(header) and not found & _MONEY):
        return False
    return bool(found & (_MONEY | CURRENCIES | also) or re.search(CURRENCY_SIGN, header))


def site_sense(header: str) -> Sense | None:
    listed = names.all_words(header)
    found, per = set(listed), _per(listed)
    bare_hint = names.plain(header) in ("fixed", "variable", "handling", "setup", "var")
    priced = bool(
        found & {"fixed", "rate"} and (found & {"handling"} or per & _UNITS or found & _PERIODS)
    )
    if not (is_money(header) or bare_hint or priced):
        return None
    rest = per - CURRENCIES - _MONEY - _BY_UNIT - {"metric"}
    if found & _AREAS or "capacity" in found or re.search(r"(?i)(?<![a-z])(m|ft)[2²]", header):
        return Sense.UNCLEAR
    if per & _UNITS:
        return Sense.BY_UNIT if rest <= _UNITS | _SITE_WORDS else Sense.UNCLEAR
    if rest - _PERIODS - _SITE_WORDS or (found & _FIXED and found & {"variable", "var", "unit"}):
        return Sense.UNCLEAR
    if found & _FIXED or (found & _PERIODS and not found & _BY_UNIT):
        return Sense.FIXED
    if found & _BY_UNIT:
        return Sense.UNCLEAR if found & (_PERIODS | {"total"}) else Sense.BY_UNIT
    unknown = {word for word in names.words(header) if not word.isdigit()}
    return Sense.UNCLEAR if unknown - _MONEY - CURRENCIES - _NEUTRAL - _SITE_WORDS else Sense.BARE


def lane_sense(header: str) -> Sense | None:
    listed = names.all_words(header)
    found, per = set(listed), _per(listed)
    if not is_money(header, also=word_set("rate,freight")):
        return None
    # A truck rate, or a delivery cost, may well be for each unit; one per truck is not.
    if (per & _VEHICLES or found & {"fixed", "total"}) and not per & _UNITS:
        return Sense.UNCLEAR
    # Short words are units only as the whole of what it is per: "s_h" is no hour.
    units = (found - {"min", "h", "mi"}) | (per if len(per) == 1 else set())
    if units & {*_LENGTHS, *_TIMES} or "distance" in per:
        return Sense.BY_DISTANCE
    return Sense.BY_UNIT if not per or per & _UNITS else Sense.UNCLEAR


def measure(header: str) -> str | None:
    """``"length"`` or ``"time"``, for a header that speaks of one."""
    found = set(names.all_words(header))
    if found & {"distance", "dist", "length", "mileage", *_LENGTHS}:
        return "length"
    timed = found & {"time", "duration", "hour", "hr", "minute", "second"} or names.all_words(
        header
    )[-1:] == ["min"]
    return "time" if timed else None


def unit_of(header: str) -> str | None:
    return next(
        ((_LENGTHS | _TIMES)[w] for w in names.all_words(header) if w in _LENGTHS | _TIMES), None
    )


def is_capacity(header: str) -> bool:
    found = set(names.words(header))
    limit = found & {"max", "maximum", "limit"} and found & _QUANTITIES
    return bool(found & {"cap", "capacity"} or limit) and not found & {"min", "minimum"}


def is_period(header: str) -> bool:
    """A month, week or quarter, perhaps with a year or a word for demand beside it."""
    text = " ".join(word for word in names.words(header) if word not in names.HINTS["demand"])
    return any(
        _MONTHS.fullmatch(form) for form in (text, re.sub(r"^\d{4} | \d\d(\d\d)?$", "", text))
    )


def switch_of(header: str) -> str | None:
    """``"must_use"`` or ``"can_use"``, for the header of a column of yes and no."""
    found = set(names.words(header))
    if found & {"not", "close", "closed", "no"}:
        return None
    return "must_use" if found & _MUST_USE else "can_use" if found & _CAN_USE else None


_SITE_WORDS = {
    word
    for kinds in (names.KINDS["level1"], names.KINDS["level2"], names.VAGUE_KINDS["level1"])
    for kind in kinds
    for word in kind.split()
} | {"wh", "store", "supplier"}
