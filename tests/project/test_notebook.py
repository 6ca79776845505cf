"""What a notebook shows, from a real Jupyter kernel."""

import base64

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = [pytest.mark.slow, pytest.mark.platforms]

CELLS = {
    "scan": """
import jaxqmc
from jaxqmc import plots
study = dict(lattice="chain", size=4, U=[1, 2, 3, 4], t_down=0.5, beta=2, seconds=1.5, workers=1, out="rings")
results = jaxqmc.scan(study)
""",
    "list": "results",
    "result": "results[0]",
    "estimate": 'results[0]["energy"]',
    "table": "jaxqmc.table(results)",
    "dataset": "results[0].to_xarray()",
    "curves": 'plots.against(results, "binder")',
    "lattice": "plots.lattice(jaxqmc.honeycomb(3))",
    "correlation": "plots.correlation(results[0])",
    "warmup": "plots.warmup(results[0])",
    "silent": "result = jaxqmc.simulate(results[0].problem.model, beta=2, sweeps=100, workers=1, progress=False)",
    "workers": "result = jaxqmc.simulate(results[0].problem.model, beta=2, seconds=1.5, workers=2)",
    "after pyplot": 'import matplotlib.pyplot as plt; plt.close(plt.figure()); plots.against(results, "energy")',
}


class Recorder(NotebookClient):
    """It keeps each drawing of a display, of which the notebook itself holds only the last."""

    def process_message(self, message, cell, index):
        if message["msg_type"] == "update_display_data":
            cell.metadata.setdefault("drawn", []).append(message["content"]["data"].get("text/html", ""))
        return super().process_message(message, cell, index)


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in CELLS.values()])
    Recorder(notebook, resources={"metadata": {"path": tmp_path_factory.mktemp("notebook")}}).execute()
    return dict(zip(CELLS, notebook.cells, strict=True))


def shown(cell):
    (output,) = (x for x in cell.outputs if "data" in x)
    return output.data


@pytest.mark.parametrize("name", ["curves", "lattice", "correlation", "warmup", "after pyplot"])
def test_a_figure_is_displayed(cells, name):
    assert base64.b64decode(shown(cells[name])["image/png"]).startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "words"), [("scan", "run 4 of 4, measuring"), ("workers", "measuring")])
def test_there_is_one_progress_bar_which_ends_empty(cells, name, words):
    assert any("<progress value=" in html and words in html for html in cells[name].metadata["drawn"])
    assert shown(cells[name]) == {"text/plain": ""}


def test_the_bar_can_be_switched_off(cells):
    assert "drawn" not in cells["silent"].metadata


def test_a_list_has_a_line_for_each_result_and_one_result_its_table(cells):
    assert len(shown(cells["list"])["text/plain"].splitlines()) == 4
    assert "double_occupancy" in shown(cells["result"])["text/plain"]
    assert "±" in shown(cells["estimate"])["text/plain"]


def test_tables_and_datasets_are_displayed(cells):
    assert "temperature" in shown(cells["table"])["text/html"] and "szsz" in shown(cells["dataset"])["text/html"]
