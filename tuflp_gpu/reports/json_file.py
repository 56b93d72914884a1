"""A result or a sweep as JSON: the same object that ``--json`` prints."""

from __future__ import annotations

import json
from typing import IO, Any

from tuflp_gpu.model.report import Report
from tuflp_gpu.model.report_json import report_to_dict
from tuflp_gpu.reports.sweep import Sweep


def write(report: Report, file: IO[bytes]) -> None:
    write_object(report_to_dict(report), file)


def write_sweep(sweep: Sweep, file: IO[bytes]) -> None:
    write_object(sweep.to_dict(), file)


def write_object(content: dict[str, Any], file: IO[bytes]) -> None:
    file.write(json.dumps(content, allow_nan=False).encode() + b"\n")
