"""The table of several results."""

import pytest

import jaxqmc
from jaxqmc.cli import main


@pytest.mark.parametrize("flags", [[], ["--csv"]])
def test_runs_that_differ_only_in_an_option_are_told_apart(flags, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("a.h5", "b.h5", "c.h5")]
    for path, U, dynamics in zip(paths, (1, 1, 2), (False, True, True), strict=True):
        jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(2), U), beta=1, method="exact", dynamics=dynamics, out=path)
    assert main(["report", *paths[:2], *flags]) == 0
    heading, first, second = capsys.readouterr().out.splitlines()
    assert "options" in heading and "dynamics" not in first and "dynamics tau_points=41" in second
    assert main(["report", *paths[::2], *flags]) == 0 and "options" not in capsys.readouterr().out
