"""Finite-size scaling: collapse fits and crossings, for this package's runs or anyone's table."""

from jaxqmc.scaling.crossing import Crossing, crossings
from jaxqmc.scaling.data import Data
from jaxqmc.scaling.fitting.procedure import fit
from jaxqmc.scaling.fitting.result import Fit
from jaxqmc.scaling.reading.runs import read_runs
from jaxqmc.scaling.reading.tables import read_table

__all__ = ["Crossing", "Data", "Fit", "crossings", "fit", "read_runs", "read_table"]
