"""A short set of tests on the oldest versions that pyproject.toml allows, and on the newest there are."""

import argparse
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
TOOLS = ["beartype", "hypothesis", "pytest"]
TESTS = [
    "tests/releases/test_files.py::test_a_file_is_extended[thermal]",
    "tests/releases/test_files.py::test_a_file_is_extended[ctint]",
    "tests/releases/test_files.py::test_an_exact_file_agrees_with_the_solver",
    "tests/releases/test_files.py::test_files_reweight_alone_and_with_a_new_run",
    "tests/scaling/test_fit.py::test_recovers_the_truth_without_hints",
    "tests/cli/test_run.py::test_run_resume_and_report_agree",
    "tests/cli/test_run.py::test_reports_of_several_files",
    "tests/results/test_tables.py",
    "tests/support/test_file_systems.py",
    "tests/runs/test_checkpoints.py",
    "tests/runs/test_processes.py::test_workers_are_reused_and_resume_in_any_number",
    "tests/studies/test_slurm.py::test_submission_with_the_local_executor",
]


def interpreters() -> dict[int, Path]:
    """Those on the path or in pyenv that can make an environment, by their minor version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    lowest, found = minor(PROJECT["requires-python"]), {}
    for folder in [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"))]:
        for path in folder.glob("python3.*"):
            if re.fullmatch(r"python3\.\d+", path.name) and (number := minor(path.name)) >= lowest:
                check = [path, "-c", "import ensurepip, ssl"]
                if number not in found and subprocess.run(check, capture_output=True).returncode == 0:
                    found[number] = path
    return found


def minor(version: str) -> int:
    return int(version.rpartition(".")[2])


def passes(name: str, python: Path) -> bool:
    folder = ROOT / f".venv-{name}"
    extras = PROJECT["optional-dependencies"]
    requirements = [*PROJECT["dependencies"], *extras["slurm"], *extras["tables"]]
    pins = [line.replace(">=", "==") for line in requirements] if name == "oldest" else []
    own = folder / "bin" / "python"
    commands = [
        [python, "-m", "venv", "--clear", folder],
        [own, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", ".[slurm,tables]", *pins, *TOOLS],
        [own, "-c", "import jax, sys; print('Python', sys.version.split()[0], 'and JAX', jax.__version__)"],
        [own, "-m", "pytest", "--quiet", "--disable-warnings", *TESTS],
    ]
    return all(subprocess.run(command, cwd=ROOT).returncode == 0 for command in commands)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["oldest", "newest"])
    only = parser.parse_args().only
    found, lowest = interpreters(), minor(PROJECT["requires-python"])
    # With the oldest Python, the newest packages are those of `make test`.
    chosen = {"oldest": found.pop(lowest, None), "newest": found[max(found)] if found else None}
    failed = False
    for name in [only] if only else chosen:
        python = chosen[name]
        print(f"The {name} versions: {python or 'skipped, for lack of an interpreter'}", flush=True)
        failed |= python is not None and not passes(name, python)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
