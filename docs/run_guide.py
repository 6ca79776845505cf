"""Run a guide as its reader would, on two cores, and write what it prints and draws back into it.

    python docs/run_guide.py docs/guides/first-run.md

A `toml` block is saved under the name in its first line, and `sh` and `python` blocks are run. A `text` block holds
what the block before it printed. The figures that a guide links to are those that it saves.
"""

import argparse
import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
PROGRESS = re.compile(r"^\[\d+/\d+\] .*\n", re.M)
"""A scan announces each point with such a line, which the guides leave out."""


def execute(language, code, namespace):
    """Carry out a block in the current folder, and return all that it prints."""
    if language == "toml":
        Path(code.partition("\n")[0].removeprefix("# ")).write_text(code, "utf-8")
        return ""
    if language == "sh":
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
        done = subprocess.run(["sh", "-ec", code], env=os.environ | {"PATH": path}, **pipes)
        if done.returncode:
            sys.exit(f"{code}failed:\n{done.stdout}")
        return PROGRESS.sub("", done.stdout).replace(f"{Path.cwd()}{os.sep}", "")
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(output):
        exec(code, namespace)
    return output.getvalue()


def refresh(guide):
    """Replace the guide's outputs and figures by those of a new run."""
    namespace, printed = {"__name__": "__main__"}, [""]

    def visit(block):
        if block[1] == "text":
            return f"```text\n{printed[-1]}```"
        printed.append(execute(block[1], block[2], namespace))
        return block[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(visit, guide.read_text("utf-8"))
        (guide.parent / "figures").mkdir(exist_ok=True)
        for name in re.findall(r"\]\(figures/(.*?)\)", text):
            shutil.copyfile(name, guide.parent / "figures" / name)
    guide.write_text(text, "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("guide", type=Path)
    guide, start = parser.parse_args().guide, time.monotonic()
    if hasattr(os, "sched_setaffinity"):  # The number of chains, and with it every result, follows the cores.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    os.environ |= {"MPLBACKEND": "agg", "JAX_PLATFORMS": "cpu"}
    refresh(guide.resolve())
    print(f"{guide} took {time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    main()
