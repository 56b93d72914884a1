"""Tells the text formats apart by their content."""

from __future__ import annotations

import re

from tuflp_gpu.errors import InputError
from tuflp_gpu.formats.instances import one_level, tsplib, two_level
from tuflp_gpu.formats.instances.tokens import Tokens
from tuflp_gpu.instance import Instance
from tuflp_gpu.support.files import to_utf8


def begins_with_header(data: bytes) -> bool:
    head = to_utf8(data[:4096]).decode(errors="replace")
    return bool(re.search(r"[,;|]|[^\W\d_].*\t", head)) and not re.match(r"(?i)\s*FILE\s*:", head)


def _check_known(tokens: Tokens, text: str, fits: bool) -> None:
    """Tells another format from one of ours that is damaged: by its first line, or by its being
    a short line for each of the things that the first line counts."""
    if fits:
        return
    lines = [line.split() for line in text[: 1 << 20].split("\n") if line.strip()]
    sizes, widths = tokens.values[: len(lines[0])], {len(line) for line in lines[1:]}
    listed = (
        len(lines) > 4
        and len(widths) == 1
        and 2 <= min(widths) <= 6
        and len(lines) - 1 in (*sizes, sizes[:2].sum(), sizes.sum())
    )
    if listed or (len(lines) > 1 and 3 < len(sizes) < 9 and len(sizes) not in widths):
        raise InputError(
            f"its format is not known: it begins with {len(sizes)} numbers, and does not go on as "
            "the two-level, OR-Library or UflLib format does. Coordinates can be given as tables "
            "with headers, through --users and --level1"
        )


def read(source: object, data: bytes, points: tsplib.PointOptions) -> Instance:
    text = to_utf8(data).decode(errors="replace")
    if tsplib.is_tsplib(text):
        return tsplib.read(source, text, points)
    points.refuse_any()
    if title := re.match(r"(\s*)FILE\s*:.*?(?=\n|\s\d+\s+\d+\s+\d+\s+1\s|$)", text, re.IGNORECASE):
        return one_level.read_ufllib(Tokens(source, title[1] + text[title.end() :]))
    tokens = Tokens(source, text)
    if len(tokens.values) == 0:
        raise InputError("the file is empty")
    if re.match(r'\s*"?[^\W\d][^\n]*[,;]', text[:4096]):
        hint = "if this is one table, give its folder, or each table with --users and the like"
        raise tokens.fault(0, f"the instance's sizes ({hint})")

    first, second, third = [*tokens.values[:3].tolist(), 1.0, 1.0][:3]
    widths = [len(line.split()) for line in text[:4096].split("\n") if line.strip()][:5] or [0]
    found = len(tokens.values)
    numbered = tokens.values[3 :: 2 + int(second) if 0 < second < found else 1]
    limited = 3 + first * (2 + second) == found != two_level.count(first, second, third)
    limited = limited and numbered.tolist() == list(range(1, len(numbered) + 1))
    counts = (two_level.count(first, second, third), one_level.orlib_count(first, second))
    _check_known(tokens, text, found in (*counts, 3 + first * (2 + second)))
    # A header on a line of its own settles it: a file that is cut short may happen to have as
    # many numbers as another format would.
    if widths[0] == 3 and set(widths) != {3}:
        return one_level.read_ufllib(tokens) if third == 0 or limited else two_level.read(tokens)
    fits_orlib = one_level.orlib_count(first, second) == found
    if two_level.count(first, second, third) == found and not (fits_orlib and widths[0] == 2):
        return two_level.read(tokens)
    if (third == 0 and 3 + first * (2 + second) == found) or (limited and not fits_orlib):
        return one_level.read_ufllib(tokens)
    return one_level.read_orlib(tokens) if fits_orlib or widths[0] == 2 else two_level.read(tokens)
