"""`jaxqmc scan`."""

import argparse
import json
import sys
from collections import Counter
from typing import Any

from jaxqmc.cli import common
from jaxqmc.results import tables
from jaxqmc.results.formatting import SET, assignments, short
from jaxqmc.runs import RunError
from jaxqmc.runs.driver import quiet
from jaxqmc.studies import Status, local, sbatch, slurm
from jaxqmc.studies.grid import Places, Study, read_study
from jaxqmc.studies.points import failures
from jaxqmc.studies.replicas import joined
from jaxqmc.support.text import aligned


def add_parser(subparsers: Any) -> None:
    summary = "run a grid of models, skipping the finished points and resuming the rest"
    parser = subparsers.add_parser("scan", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("study", metavar="STUDY.toml")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--status", action="store_true", help="check the study and show its points; run nothing")
    action.add_argument("--local", action="store_true", help="run here, although the study has a [slurm] table")
    action.add_argument("--slurm", action="store_true", help="submit to Slurm, although the study has no [slurm] table")
    parser.add_argument("--out", metavar="FOLDER", help="the folder of the results, in place of the study's")
    parser.add_argument("--workers", metavar="W", help="the number of processes, in place of the study's")
    parser.add_argument("--device", help="cpu, gpu or tpu, in place of the study's device")
    parser.add_argument("--wall-time", metavar="S", help="save and stop after S seconds in all")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.set_defaults(handler=_scan)


def _scan(arguments: argparse.Namespace) -> None:
    flags = {name: getattr(arguments, name) for name in ("out", "workers", "device", "wall_time")}
    study = read_study(arguments.study, {name: value for name, value in flags.items() if value is not None})
    places = study.places()
    on_slurm = arguments.slurm or (study.slurm is not None and not arguments.local)
    if arguments.status:
        if on_slurm:
            sbatch.allocation(study)  # This checks the [slurm] table.
        statuses = slurm.survey(study)
    else:
        statuses = slurm.submit(study) if on_slurm else _run_here(study, places)
    statuses = joined(statuses)
    print(_as_json(statuses) if arguments.json else _as_table(statuses, study, places), flush=True)
    for status in statuses:
        if status.state == "finished" and status.result:
            common.warn(status.result, f"{assignments(places[status.path])}: ")
        elif status.cause and (arguments.status or status.state != "failed"):
            print(f"Warning: {assignments(places[status.path])}: {status.cause}", file=sys.stderr)
    if not arguments.status and (report := failures(statuses)):
        raise RunError(report)


def _run_here(study: Study, places: Places) -> list[Status]:
    statuses: list[Status] = []
    with quiet():  # The warnings go below the table instead, each with its point.
        for status in local.run(study, progress=None):
            statuses.append(status)
            place = assignments(places[status.path])
            print(f"[{len(statuses)}/{len(study.points)}] {place}: {status.state}", file=sys.stderr)
    return statuses


def _as_table(statuses: list[Status], study: Study, places: Places) -> str:
    targets = [name for point in study.points for name in point.request.options.target_error or ()]
    results = [status.result for status in statuses if status.result]
    known = tables.scalar_names(results)
    names = [name for name in dict.fromkeys([*tables.main_columns(results), *targets]) if name in known]
    axes = [name.removeprefix(SET) for name in places[statuses[0].path]]
    table = [[*axes, "state", "sweeps", *(f"{name}  " for name in names)]]
    for path, state, result, _ in statuses:
        values = [tables.cell(result, name) for name in names]
        table.append([*map(short, places[path].values()), state, str(result.sweeps) if result else "", *values])
    counts = ", ".join(f"{count} {state}" for state, count in Counter(s.state for s in statuses).items())
    return f"{aligned(table)}\n\n{counts}, in {study.out}"


def _as_json(statuses: list[Status]) -> str:
    rows = [
        {"file": str(path), "state": state, "cause": cause} | (result.to_dict() if result else {})
        for path, state, result, cause in statuses
    ]
    return json.dumps(rows, allow_nan=False)
