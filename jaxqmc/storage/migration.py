"""Files of earlier format versions, brought up to date once, when they are read. No other code knows those versions."""

import re
from dataclasses import replace

import numpy as np

from jaxqmc.dynamics.correlations import SUSCEPTIBILITIES, TWO_PARTICLE_ARRAYS
from jaxqmc.lctaux import settings as lctaux
from jaxqmc.projection.bias import UNCHECKED
from jaxqmc.record import Run
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.storage.node import Node

_CACHED_IN_VERSION_1 = ("scattering", "green", "inverse_up", "inverse_down")
"""The arrays of a chain's state that version 1 stored, and that now follow from the vertices."""
_SHORT_CHAIN_SAMPLES = (
    "weight double_occupancy kinetic_up kinetic_down s_af_z s_af_x m4 szsz_nn sxsx_nn "
    "control_1_anisotropy control_3_weight control_4_spin"
)
"""What the short chains measure for a projector run that began in version 1."""
_LIGHT_TAIL = 2.5
"""Version 2 had no worm chain. Where a susceptibility's tail index was below this, it could be too low in silence."""
_SENTENCES = {
    WarningKind.TOO_SHORT: r"The run is too short",
    WarningKind.NOT_CONVERGED: r"The chains have not converged",
    WarningKind.NOT_FINITE: r"No finite value for (?P<names>.*?): ",
    WarningKind.HEAVY_TAILS: r"Heavy tails in (?P<names>.*?): ",
    WarningKind.RARE_EVENT: r"One rare event dominates the error bar of (?P<names>.*?)\. ",
    WarningKind.LATE_TIMES: r"Rare events carry the late times",
    WarningKind.SHORT_PROJECTION: r"The projection is too short|.*the ground state may not have been reached",
    WarningKind.UNCHECKED_PROJECTION: r"This ground state has no estimate",
    WarningKind.SHORT_WARMUP: r"The chains were still drifting",
    WarningKind.REPEATED_SWEEPS: r"Many sweeps had to be repeated",
    WarningKind.SAMPLER_CHECK: r"CT-INT rarely reached|The regulator is so large|Shifting ↑ and shifting ↓",
    WarningKind.WORKER_DIED: r"A worker died",
    WarningKind.UNFINISHED: r"The run has not finished",
    WarningKind.TARGET_MISSED: r"The budget ran out before the target error of (?P<names>.*?)\. ",
    WarningKind.ENTROPY_PENDING: r"The entropy's auxiliary runs have not finished",
    WarningKind.ENTROPY_QUADRATURE: r"The error of the entropy is mostly",
    WarningKind.ENTROPY_AUXILIARY: r"The entropy rests on",
}
"""How each warning began in versions 1 and 2, which stored only the sentences."""


def migrate(file: Node) -> None:
    """Give the contents of a file the layout of the current version."""
    for step in (_from_version_1, _from_version_2)[int(file.attributes["format_version"]) - 1 :]:
        step(file)


def _from_version_1(file: Node) -> None:
    file.set_default("automatic", False)
    file.set_default("searching", False)
    groups = file.children["groups"].children.values()
    for group in groups:
        group.set_default("device", "cpu")
        group.set_default("projection", None)
    if file.get("problem")["projection"] is not None and any("bins" in group.children for group in groups):
        file.set("warnings", [*file.get("warnings"), UNCHECKED.message])


def _from_version_2(file: Node) -> None:
    estimates = [name.replace("|", "/") for name in file.children["estimates"].children]
    for sentences, details in (("warnings", "warning_details"), ("incidents", "incident_details")):
        file.set(details, [_classified(text, estimates).to_dict() for text in file.get(sentences)])
    _warn_of_late_times(file)
    # Version 2 kept the groups of version 1 as they were, when it merged or saved them without resuming them.
    for group in file.children["groups"].children.values():
        state = group.children["state"]
        state.arrays = {name: x for name, x in state.arrays.items() if name not in _CACHED_IN_VERSION_1}
        if file.attributes["method"] == "lctaux" and "companions" not in group.get("settings"):
            group.set("settings", group.get("settings") | {"companions": False})
            if "bins" in group.children and file.get("problem")["projection"] is not None:
                _replace_contrasts(group)


def _warn_of_late_times(file: Node) -> None:
    stored = file.children["estimates"].children
    if any(stored[name].arrays["tail_index"] < _LIGHT_TAIL for name in SUSCEPTIBILITIES if name in stored):
        message = (
            "Rare events, which the earlier version that made this run did not sample, may carry its susceptibilities "
            "and late times. `jaxqmc report --merge` on its file says which values to trust. Or start a new run."
        )
        names = tuple(name for name in (*SUSCEPTIBILITIES, *TWO_PARTICLE_ARRAYS) if name in stored)
        file.set(
            "warning_details",
            [*file.get("warning_details"), RunWarning(WarningKind.LATE_TIMES, message, names).to_dict()],
        )


def _replace_contrasts(group: Node) -> None:
    """Version 1 checked a projection by contrasts along τ. The short chains have taken their place.

    Those have a weight of their own, so their bins can be zero for the sweeps that they missed.
    """
    bins, trace = group.children["bins"], group.children["trace"]
    for node in (bins, trace):
        node.arrays = {name: x for name, x in node.arrays.items() if not name.startswith("contrast_")}
    shape = (*bins.arrays["weight"].shape, 2)
    bins.arrays |= {f"shorter_{name}": np.zeros(shape) for name in _SHORT_CHAIN_SAMPLES.split()}


def _classified(sentence: str, estimates: list[str]) -> RunWarning:
    """The warning that an earlier version wrote as this sentence, in a result with these estimates."""
    for kind, pattern in _SENTENCES.items():
        if match := re.match(pattern, sentence):
            listed = match.groupdict().get("names")
            names = re.sub(r" \(tail index [^)]*\)", "", listed).split(", ") if listed else []
            if kind is WarningKind.LATE_TIMES:
                names = [name for name in TWO_PARTICLE_ARRAYS if name in estimates]
            elif kind in (WarningKind.ENTROPY_PENDING, WarningKind.ENTROPY_QUADRATURE, WarningKind.ENTROPY_AUXILIARY):
                names = ["entropy", "free_energy", *{"dfree_energy/dbeta"}.intersection(estimates)]
            return RunWarning(kind, sentence, tuple(names))
    return RunWarning(WarningKind.OTHER, sentence)


def add_short_chains(run: Run) -> None:
    """Give a projector run of version 1 the short chains with which it goes on.

    They need a multiple of four windows. So this is only for a run that is read to be resumed: one that is just
    reported keeps the settings with which it ran.
    """
    for group in run.groups:
        old = group.settings
        if isinstance(old, lctaux.Settings) and run.problem.ground_state and not old.short_chains:
            group.settings = new = lctaux.with_windows(run.problem, replace(old, short_chains=True), old.windows)
            if state := group.state:
                chains = [{name: x[chain] for name, x in state.items()} for chain in range(group.chains)]
                adapted = [lctaux.adapt(run.problem, chain, old, new) for chain in chains]
                group.state = {name: np.stack([chain[name] for chain in adapted]) for name in state}
