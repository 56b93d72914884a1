"""Reads an instance in whatever format its content shows."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tuflp_gpu.errors import InputError, require_extra
from tuflp_gpu.formats.instances import npz, text
from tuflp_gpu.formats.instances.tsplib import PointOptions
from tuflp_gpu.instance import Instance, assumptions_of
from tuflp_gpu.model.provenance import with_inputs
from tuflp_gpu.support import memory
from tuflp_gpu.support.files import OLE_MAGIC, ZIP_DAMAGE, ZIP_MAGIC, PathLike, blaming, read_bytes
from tuflp_gpu.support.logging import log

if TYPE_CHECKING:
    from tuflp_gpu.tables.mapping.model import Mapping as TableMapping

_WORKBOOK_MEMBERS = {"[Content_Types].xml", "content.xml"}


def read(path: PathLike, *, memory_limit: int | str | None = None) -> Instance:
    """Read a text format or an ``.npz``, gzipped or not; a folder or a workbook of tables; or the
    ``.toml`` mapping of tables that ``tuflp-gpu inspect`` saves.

    ``read_tables`` has the options for tables. TSPLIB's points are users and free sites.

    Raises
    ------
    InputError
        Naming the file, the place and the cause.
    """
    with memory.limited_to(memory_limit):
        instance = read_numbers(Path(path), PointOptions()) or load_tables(Path(path), {}, {})[0]
    warn_of_assumptions(instance)
    return instance


def read_tables(
    source: PathLike | None = None,
    *,
    users: object = None,
    level1: object = None,
    level2: object = None,
    lanes1: object = None,
    lanes2: object = None,
    routes: object = None,
    columns: Mapping[str, str] | None = None,
    rate1: float | None = None,
    rate2: float | None = None,
    max_lane1: float | None = None,
    max_lane2: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    memory_limit: int | str | None = None,
    sheets: Mapping[str, str] | None = None,
    fixed1: float | None = None,
    fixed2: float | None = None,
    where: Mapping[str, object] | None = None,
    direct: object = None,
    direct_rate: float | None = None,
    max_direct: float | None = None,
) -> Instance:
    """Read a planner's tables. What was taken for what goes to the logger ``tuflp_gpu``.

    What the tables leave open, and was assumed, is a warning there, and is in the instance's
    ``labels.assumptions``.

    Parameters
    ----------
    source
        A folder of files, or a workbook, in which to find the tables that are not given.
    users, level1, level2, lanes1, lanes2, direct, routes
        Each a path, a pandas or Polars data frame, or a dict of columns.
    columns
        Headers by field, such as ``{"lanes1.cost": "price per pallet"}``.
    sheets
        The sheets or files of ``source`` by table, such as ``{"lanes1": "Outbound"}``.
    where
        The rows to keep, such as ``{"users.year": 2026}``; a list keeps those with any of its
        values.
    rate1, rate2, max_lane1, max_lane2
        For a leg of distances or coordinates: its cost per unit and distance (default 1), and its
        longest lane.
    direct_rate, max_direct
        The same for direct lanes from level 2 to users. Without a table, the rate allows them.
    fixed1, fixed2
        One fixed cost for every site of the level. With ``fixed1`` and no sites, each user's place
        is one.
    decimal, encoding
        ``"."`` or ``","``, and a codec's name, for files that do not show their own.
    """
    given = {"users": users, "level1": level1, "level2": level2}
    given |= {"lanes1": lanes1, "lanes2": lanes2, "direct": direct, "routes": routes}
    options: dict[str, Any] = {"columns": columns, "decimal": decimal, "encoding": encoding}
    options |= {"rate1": rate1, "rate2": rate2, "max_lane1": max_lane1, "max_lane2": max_lane2}
    options |= {"sheets": sheets, "fixed1": fixed1, "fixed2": fixed2, "where": where}
    options |= {"direct_rate": direct_rate, "max_direct": max_direct}
    with memory.limited_to(memory_limit):
        instance = load_tables(None if source is None else Path(source), given, options)[0]
    warn_of_assumptions(instance)
    return instance


def warn_of_assumptions(instance: Instance) -> None:
    for assumption in assumptions_of(instance):
        log.warning("Assumed: %s.", assumption.sentence())


def load_tables(
    source: Path | None,
    given: Mapping[str, object],
    options: Mapping[str, Any],
    quiet: bool = False,
) -> tuple[Instance, TableMapping]:
    require_extra("tables", "reading tables", "polars", "python_calamine", "charset_normalizer")
    from tuflp_gpu.tables import reading

    instance, mapping = reading.read(source, dict(given), dict(options), quiet)
    container = [source] if source and source.is_file() else []
    return with_inputs(instance, [*container, *mapping.paths()], **options), mapping


def read_numbers(path: Path, points: PointOptions) -> Instance | None:
    """None if the path is a folder, a workbook, a table or a mapping."""
    instance = _numbers_in(path, points)
    with blaming(path):
        return instance and with_inputs(instance, [path], **points._asdict())


def _numbers_in(path: Path, points: PointOptions) -> Instance | None:
    with blaming(path):
        if path.is_dir() or path.suffix.lower() in (".toml", ".geojson"):
            return None
        if path.is_file() and _starts_with(path, ZIP_MAGIC):
            return _read_archive(path, points)
        data = read_bytes(path)
        if data.startswith(ZIP_MAGIC):
            return _read_archive(io.BytesIO(data), points)
        is_csv = path.name.lower().removesuffix(".gz").endswith((".csv", ".tsv"))
        if data.startswith(OLE_MAGIC) or (is_csv and text.begins_with_header(data)):
            return None
        return text.read(path, data, points)


def _starts_with(path: Path, magic: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(magic)) == magic


def _read_archive(source: Path | io.BytesIO, points: PointOptions) -> Instance | None:
    try:
        with zipfile.ZipFile(source) as archive:
            if _WORKBOOK_MEMBERS & set(archive.namelist()):
                return None
            points.refuse_any()
            return npz.read(archive, source if isinstance(source, Path) else None)
    except ZIP_DAMAGE as error:
        raise InputError(f"the archive is damaged or cut short ({error})") from None
