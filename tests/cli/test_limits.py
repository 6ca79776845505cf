"""Input that is too large or contradicts itself is refused before any work."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc import InputError, scaling
from jaxqmc.cli import main
from jaxqmc.studies import grid
from jaxqmc.support.text import read_toml

STUDY = {"lattice": "chain", "size": 4, "U": 1, "beta": 1, "out": "unused"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("U = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("U = " + "{a=" * 5000 + "1" + "}" * 5000, "nested too deeply"),
        ("a." * 20_000 + "a = 1", "nested too deeply"),
        ("[" + '"a" . ' * 20_000 + "a]", "nested too deeply"),
        ("U = " + "9" * 5000, "not valid TOML"),
        ('U = "' + '\\"' * 200_000, "not valid TOML"),
        ("#" * 4_000_001, "may have 4 MB"),
    ],
    ids=range(7),
)
def test_toml_beyond_its_limits(text, cause, tmp_path):
    (path := tmp_path / "a.toml").write_text(text)
    for read in (jaxqmc.scan, lambda name: jaxqmc.lattice(name, 2)):
        with pytest.raises(InputError, match=cause):
            read(path)


@given(st.text("[{.#'\" a\n", max_size=12), st.sampled_from(['"', "'", '"""', "'''"]))
def test_what_stands_in_strings_and_comments_is_no_nesting(tmp_path_factory, text, quote):
    text = text.replace(quote[0], "").replace("\n", "\n" * (len(quote) > 1))
    toml = f"a = {quote}{text * 20}{quote} # {'[.' * 20}\nb = [{'0.5, ' * 20}]"
    (path := tmp_path_factory.getbasetemp() / "strings.toml").write_text(toml)
    assert read_toml(path, "a study") == tomllib.loads(toml)


def test_a_huge_table_cell_or_number(tmp_path):
    with (path := tmp_path / "a.dat").open("wb") as file:
        file.truncate(200 * 10**6)
    with pytest.raises(InputError, match="may have 50 MB"):
        scaling.read_table(path)
    sites = [{"name": str(i), "position": [i]} for i in range(40_000)]
    with pytest.raises(InputError, match="may have 10000 sites, not 40000"):
        jaxqmc.lattice({"vectors": [[1]], "sites": sites, "bonds": [{"from": "0", "to": "1"}]}, 1)
    with pytest.raises(InputError, match="finite real number"):
        jaxqmc.Hubbard(jaxqmc.chain(4), 10**400)


@pytest.mark.parametrize(
    "keys",
    [
        {"U": {4: list(range(1000))}, "beta": {4: list(range(1, 1001))}},
        {"replicas": 1e9},
        {"size": [4, 6], "replicas": {4: 1, 6: 1000}, "seed": list(range(101))},
        {"U": range(10**12)},
    ],
)
def test_a_huge_grid_is_refused_before_any_point_is_made(keys, monkeypatch):
    monkeypatch.delattr(grid, "_points")
    with pytest.raises(InputError, match="a study may have 100000"):
        grid.read_study(STUDY, keys)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--set t_perp=1 --set t_perp=2", "two values, 1 and 2"),
        ("--set t_perp=1 --set t-perp=2", "set twice"),
        ("--target-error energy=1 --target-error energy=2", "two values"),
    ],
)
def test_a_name_with_two_values(flags, cause, capsys):
    assert main(f"run --lattice bilayer --size 2 --U 1 --beta 1 --method exact {flags}".split()) == 2
    assert cause in capsys.readouterr().err
