"""``tuflp-gpu doctor``."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from tuflp_gpu.cli import arguments, diagnosis
from tuflp_gpu.cli.main import FAILED
from tuflp_gpu.cli.terminal import print_json, print_table
from tuflp_gpu.support.checks import check_count

EXAMPLES = """\
  tuflp-gpu doctor
  tuflp-gpu doctor --device 1 --json
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", type=int, metavar="N", help="the GPU to check (default: 0)")
    arguments.add_json(parser)


def _describe(check: diagnosis.Check) -> str:
    rate = check.evaluations_per_second
    speed = f"; {rate:,.0f} evaluations a second on {diagnosis.CHECK_SIZE[0]} users" if rate else ""
    return f"{check.state}: {check.detail}{speed}"


def execute(options: Namespace) -> int:
    checks = diagnosis.check_backends(check_count("device", options.device, least=0))
    versions = diagnosis.versions()
    hardware = diagnosis.hardware()
    if options.json:
        backends = list(map(asdict, checks))
        print_json({"versions": versions, "hardware": hardware, "backends": backends})
    else:
        rows = [(f"backend {check.backend}", _describe(check)) for check in checks]
        print_table([*versions.items(), *hardware.items(), *rows])
    return FAILED if any(check.state == "wrong" for check in checks) else 0
