"""Tables as people save them, and this package's own runs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc import InputError
from jaxqmc.cli import main
from jaxqmc.scaling import read_runs, read_table
from jaxqmc.scaling.reading.tables import by_observable, read_parts

ROWS = [[8, 0.5, -1.25, 0.001], [8, 0.75, 2.5, 0.002], [16, 0.5, 3, 0.004]]
CLEAN = "8 0.5 -1.25 0.001\n8 0.75 2.5 0.002\n16 0.5 3 0.004\n"
COMMAS = CLEAN.replace(" ", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def read(text, saved_as="utf-8", **options):
        path.write_bytes(text.encode(saved_as))
        data = read_table(path, **options)
        return np.column_stack([data.size, data.x, data.y, data.error]).tolist()

    return read


@given(
    rows=st.lists(
        st.tuples(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9), st.floats(1e-200, 1e9)), min_size=2, max_size=5
    ),
    style=st.sampled_from([(" ", "."), ("   ", ","), ("\t", "."), ("\t", ","), (",", "."), (", ", "."), (";", ",")]),
    exponent=st.sampled_from("eEdD"),
    above=st.sampled_from([[], ["Größe 2024, März", ""], ["# L = 8, 16"], ["L = 8, 16, 32"]]),
    header=st.sampled_from([None, ["L", "x", "y", "error"], ["SIZE", "T", "M", "Err"]]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850"]),
)
def test_any_dialect_gives_the_same_numbers(read, rows, style, exponent, above, header, line_end, encoding):
    delimiter, mark = style
    rows = [[size, *row] for size, row in enumerate(rows, start=4)]
    cells = [[f"{v:.17e}".replace("e", exponent).replace(".", mark) for v in row] for row in rows]
    lines = [*above, *(delimiter.join(row) for row in ([header] if header else []) + cells)]
    assert read(line_end.join(lines), encoding) == rows


@pytest.mark.parametrize(
    "text",
    [
        "8 0.5 −1.25 1.0D-3 # first\n\n% more\n8\t\t0.75 2.5 ± 2d-3\n  16 .5 3. 0.004",
        "sep=;\nIsing;;;;\n;;;;\n;L;x;y;dy;\n;8;0,5;-1,25;0,001;\n;8;0,75;2,5;0,002;\n;;;;;\n;16;0,5;3;0,004;\n",
        '"L","x","y","e"\n"8","0,5","-1,25","0,001"\n"8","0,75","2,5","0,002"\n"16","0,5","3","0,004"\n',
        "# T L err M\n0.5 8 0.001 -1.25\n0.75 8 0.002 2.5\n0.5 16 0.004 3\n",
        "L M T err\n8 -1.25 0.5 0.001\n8 2.5 0.75 0.002\nL M T err\n16 3 0.5 0.004\n",
        "L K X dX\n" + CLEAN,
        ",L,K,M,dM,Remarks\n0,8,0.5,-1.25,0.001,\n1,8,0.75,2.5,0.002,rerun\n2,16,0.5,3,0.004\n",
        "# error bars from jackknife\n" + CLEAN,
        "Binder cumulant vs T\n" + CLEAN,
        "2024 results\n" + CLEAN,
        ",Y,X,L,Error,note\n0,-1.25,0.5,8,0.001,\n1,2.5,0.75,8,0.002,rerun\n2,3,0.5,16,0.004,\n",
        "8\t\t0.5\t-1.25\t0.001\n8\t\t0.75\t2.5\t0.002\n16\t0.5\t3\t0.004\n",
    ],
)
def test_untidy_tables(read, text):
    assert read(text) == ROWS


def test_columns_by_name_or_number(read):
    text = "run;Größe;T;a;m (abs);dm\nA;8;0,5;;-1,25;0,001\nB;8;0,75;NaN;2,5;0,002\nC;16;0,5;1;3;0,004\n"
    assert read(text, "cp1252", columns=["größe", "t", "M (abs)", "dm"]) == ROWS
    assert read(text, "cp850", columns=["Größe", 3, "5", 6], encoding="cp850") == ROWS
    with pytest.raises(InputError, match="no column 'beta'; its columns are run, Größe"):
        read(text, columns=[2, "beta", 5, 6])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "16 0.75 4\n", "line 4 has 3 value"),
        ("16 0.75\n" + CLEAN, "line 1 has 2 value"),
        ("l6 0.75 4 0.1\n" + CLEAN, "line 1: the size is 'l6'"),
        ("16 n/a n/a n/a\n" + CLEAN, "line 1: x is 'n/a'"),
        ("16 0.75 4 0.1\n" + COMMAS, "line 1: the size is '16 0.75 4 0.1'"),
        ("0.5 8 1 0.1\n0.7 16 1 0.1\n", "first column does not look like the size"),
        (COMMAS + "16,0.75,4,\n", "line 4: the error is missing"),
        (COMMAS + "16,0.75,4,0.1,7\n", "line 4 has 5 value"),
        (COMMAS + "#N/A,0.75,4,0.1\n", "line 4: the size is '#N/A'"),
        (CLEAN + "16 0.75 4 0\n", "line 4: the error must be positive"),
        ("\n" + CLEAN + "16 0.75 4 -1\n", "line 5: the error must be positive"),
        (CLEAN + "16 0.75 NaN 1\n", "line 4: y is NaN"),
        (CLEAN + "16 0.75 ***** 1\n", "line 4: y is '.....', which is not a number"),
        (CLEAN + "16 0.75 1,250 1\n", "ambiguous: '0.5' on line 1 has a point and '1,250' on line 4"),
        (CLEAN + "1.024 0.75 4 1\n", "line 4: the size '1.024' is ambiguous"),
        (CLEAN + "the end\n", "line 4 has 2 value"),
        (CLEAN.replace("16", "8"), "single size L = 8"),
        ("8,0,5,1,25,0,1\n16,0,5,1,75,0,1\n", "line 1 has 7 columns, which is ambiguous"),
        ("8 0.5 1\n16 0.5 2\n", "line 1 has 3 column"),
        ("", "no rows of numbers"),
    ],
)
def test_faults_are_named_with_their_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def one_a_size(tmp_path, names, header="", order=(1, 2, 3)):
    paths = [tmp_path / name for name in names]
    for path, rows in zip(paths, (ROWS[:2], ROWS[2:]), strict=True):
        path.parent.mkdir(exist_ok=True)
        path.write_text(header + "\n".join(" ".join(str(row[column]) for column in order) for row in rows))
    return paths


@pytest.mark.parametrize(
    ("names", "layout", "options"),
    [
        (["order_L8.dat", "order_L16.dat"], {}, {}),
        (["m2L008.txt", "m2L016.txt"], {"header": "# Binder vs T\n"}, {}),
        (["U4_l=8", "U4_l=16"], {"header": "err M T\n", "order": (3, 2, 1)}, {}),
        (["final2.L8", "final2.L16"], {"order": (2, 1, 3)}, {"columns": [2, 1, 3]}),
        (["size-8/m.dat", "size-16/m.dat"], {}, {}),
        (["L1.dat", "large.dat"], {}, {"sizes": [8, 16]}),
        (["small.dat", "large.dat"], {"order": (0, 1, 2, 3)}, {}),
    ],
)
def test_one_file_for_each_size(tmp_path, names, layout, options):
    data = read_table(one_a_size(tmp_path, names, **layout), **options)
    assert np.column_stack([data.size, data.x, data.y, data.error]).tolist() == ROWS


@pytest.mark.parametrize(
    ("names", "layout", "options", "message"),
    [
        (["N64.dat", "N256.dat"], {}, {}, "--sizes"),
        (["L8_L16.dat", "L16.dat"], {}, {}, "more than one size"),
        (["L8.dat", "L16.dat"], {}, {"sizes": [8]}, "each of the 2 file"),
        (["L8.dat", "L16.dat"], {}, {"sizes": [8, -1]}, "size must be positive"),
        (["L8.dat", "L16.dat"], {"order": (0, 1, 2)}, {}, "starts with the size"),
        (["L8.dat", "L16.dat"], {"header": "err K M\n"}, {}, "unclear which"),
        (["a", "b"], {"header": "L x y dy\n", "order": (0, 1, 2, 3)}, {"sizes": [8, 16]}, "column for the size"),
    ],
)
def test_files_whose_size_or_columns_are_unclear_are_refused(tmp_path, names, layout, options, message):
    with pytest.raises(InputError, match=message):
        read_table(one_a_size(tmp_path, names, **layout), **options)


@pytest.mark.parametrize(
    ("names", "sizes", "expected"),
    [
        (["m2_L8", "m4_L8", "m2_L16", "m4_L16"], None, {"m2": [8, 16], "m4": [8, 16]}),
        (["m_L8_run3", "m_L16_run7"], None, {"m__run": [8, 16]}),
        (["small", "large"], [8, 16], {"": [8, 16]}),
        (["m8", "m16", "b8", "b16"], [8, 16, 8, 16], {"m": [8, 16], "b": [8, 16]}),
    ],
)
def test_files_are_grouped_by_observable(tmp_path, names, sizes, expected):
    for name in names:
        (tmp_path / name).write_text("0.5 1 0.1")
    groups = by_observable(read_parts([tmp_path / name for name in names], None, None, sizes), sizes is not None)
    assert {name: [part.size for part in parts] for name, parts in groups} == expected


def report(tmp_path, *runs):
    """A CSV report of runs given as (size, U, beta)."""
    header = "lattice,size,boundary,U,t_up,t_down,beta,projection,method,seed,sweeps,"
    header += "m2,m2_error,binder,binder_error"
    rows = [f"square,{size},periodic,{U},1,0.15,{beta},,lctaux,0,100,{U / 8},0.01,2,0.1" for size, U, beta in runs]
    (tmp_path / "runs.csv").write_text("\n".join([header, *rows]))
    return tmp_path / "runs.csv"


def test_a_report_gives_what_varies(tmp_path):
    path = report(tmp_path, (4, 4, 2), (4, 4, 5), (6, 4, 2), (6, 4, 4))
    m2, binder = read_runs(path, ["m2", "binder"])
    assert (m2.x_name, m2.dimensionless, binder.dimensionless) == ("beta", False, True)
    assert (m2.size.tolist(), m2.y[0], m2.error[0], binder.y[0]) == ([4, 4, 6, 6], 0.5, 0.01, 2)
    assert read_runs(path, x="temperature")[0].x.tolist() == [0.5, 0.2, 0.5, 0.25]
    (with_beta_of_size,) = read_runs(report(tmp_path, (4, 1, 4), (4, 2, 4), (6, 1, 6), (6, 2, 6)))
    assert with_beta_of_size.x_name == "U"


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ([(4, 1, 2), (4, 2, 3), (6, 1, 2)], "here: U and beta"),
        ([(4, 1, 2), (4, 1, 3), (6, 2, 2)], "line 2 and .*line 4 differ in U"),
        ([(4, 1, 2), (4, 2, 2), ("6x4", 1, 2)], "aspect ratio"),
        ([(4, 1, 2), (4, 2, 2), (4, 1, 2)], "same run"),
        ([(4, 1, 2), (4, 2, 2)], "single size"),
    ],
)
def test_runs_that_do_not_belong_together_are_refused(tmp_path, runs, message):
    with pytest.raises(InputError, match=message):
        read_runs(report(tmp_path, *runs))


@pytest.mark.slow
def test_result_files_give_their_bins(tmp_path, capsys):
    paths, results = [], []
    for size, U in [(4, 2.0), (4, 4.0), (6, 2.0)]:
        paths.append(str(tmp_path / f"{size}-{U}.h5"))
        model = jaxqmc.Hubbard(jaxqmc.chain(size), U=U, t_down=0.5)
        results.append(jaxqmc.simulate(model, beta=1.0, sweeps=400, workers=1, out=paths[-1]))
    m2, s_af_z = read_runs(paths, ["m2", "s_af_z"], replicas=500)
    assert m2.y.tolist() == [result["m2"].mean for result in results]
    np.testing.assert_allclose(m2.replicas.std(axis=0), m2.error, rtol=0.3)
    np.testing.assert_allclose(s_af_z.replicas, m2.replicas * m2.size)  # Equal only if resampled jointly.
    assert abs(np.corrcoef(m2.replicas[:, 0], m2.replicas[:, 1])[0, 1]) < 0.2
    np.testing.assert_array_equal(read_runs(results, ["m2", "s_af_z"], replicas=500)[0].replicas, m2.replicas)
    capsys.readouterr()
    assert main(["report", *paths, "--csv"]) == 0
    (tmp_path / "report.csv").write_text(capsys.readouterr().out)
    (reported,) = read_runs(tmp_path / "report.csv")
    assert (reported.y.tolist(), reported.x.tolist()) == (m2.y.tolist(), [2, 4, 2])
