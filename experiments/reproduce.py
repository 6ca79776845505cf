"""Run the studies, or redraw their figures from the tables in data/.

    python experiments/reproduce.py draw
    python experiments/reproduce.py run square --scale workstation [--part L8]

Runs go to experiments/runs/ and resume where they stopped. The scale `paper` is submitted to Slurm: run the
command again once the jobs are done, to write the tables.
"""

import argparse
import importlib
from fnmatch import fnmatch
from pathlib import Path

import tables

import jaxqmc
from jaxqmc import studies

HERE = Path(__file__).parent
NAMES = (
    "four_sites",
    "cutoffs",
    "shift",
    "ring",
    "square",
    "honeycomb",
    "critical_line",
    "phase_diagrams",
    "cubic",
    "gaps",
    "spectra",
    "trap",
)
SLURM = {"time": "04:00:00", "cpus_per_task": 16}


def run(name, scale, parts, folder, **keys):
    experiment = importlib.import_module(name)
    for part, study in experiment.studies(scale).items():
        if parts and not any(fnmatch(part, pattern) for pattern in parts):
            continue
        study = study | keys | {"out": folder / "runs" / Path(study.get("out", name)).name}
        if hasattr(experiment, "search"):  # Each step waits for the last, so it runs here at every scale.
            for kind, rows in experiment.search(study).items():
                tables.write(rows, folder / "data" / f"{name}.{kind}-{part}.csv")
            continue
        if scale == "paper":
            studies.submit(study, slurm=SLURM)
        else:
            jaxqmc.scan(study)
        if points := [point for point in studies.status(study) if point.state == "finished"]:
            tables.report(points, folder / "data" / f"{name}-{part}.csv")
            for kind, rows in getattr(experiment, "arrays", lambda _: {})([p.result for p in points]).items():
                tables.write(rows, folder / "data" / f"{name}.{kind}-{part}.csv")


def draw(name, folder):
    def read(table, part="*"):
        return tables.read(sorted((folder / "data").glob(f"{table}-{part}.csv")))

    try:
        figure = importlib.import_module(name).draw(read)
    except tables.MissingError:
        print(f"{name}: no data yet")
        return
    (folder / "figures").mkdir(exist_ok=True)
    figure.savefig(folder / "figures" / f"{name}.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=("run", "draw"))
    parser.add_argument("names", nargs="*", help=f"{', '.join(NAMES)}; all by default")
    parser.add_argument("--scale", choices=("smoke", "workstation", "paper"), default="workstation")
    parser.add_argument("--part", action="append", help="only this part of a study, as in data/; * matches any text")
    parser.add_argument("--folder", type=Path, help="for runs/, data/ and figures/")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown study {min(unknown)}: choose from {', '.join(NAMES)}")
    names = arguments.names or NAMES
    known = [part for name in names for part in importlib.import_module(name).studies(arguments.scale)]
    for pattern in arguments.part or ():
        if not any(fnmatch(part, pattern) for part in known):
            parser.error(f"no part matches {pattern}: choose from {', '.join(known)}")
    # Only the workstation's tables are the committed ones.
    folder = arguments.folder or (HERE if arguments.scale == "workstation" else HERE / "runs" / arguments.scale)
    for name in names:
        if arguments.action == "run":
            run(name, arguments.scale, arguments.part, folder, workers=arguments.workers)
        draw(name, folder)


if __name__ == "__main__":
    main()
