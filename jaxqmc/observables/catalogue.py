"""The one description of each built-in observable. Tables, figures, studies and reweighting read it."""

from dataclasses import dataclass
from typing import Any

CORRELATIONS = ("szsz", "sxsx", "green_up", "green_down")
"""⟨S^z_i S^z_j⟩, ⟨S^x_i S^x_j⟩ and ⟨c_iσ c†_jσ⟩, as arrays of `Pairs.shape`."""


@dataclass(frozen=True)
class Observable:
    """What the rest of the package needs to know about one observable."""

    name: str
    symbol: str = ""
    """Its label in figures, in TeX."""
    axes: str = ""
    """What indexes it if it is an array, in words. A scalar has none."""
    terms: tuple[str, ...] = ()
    """The measured scalars from which it follows, or just itself. If there are none, it cannot be reweighted in U."""
    dimensionless: bool = False
    """Whether its exponent in finite-size scaling is zero."""
    energetic: bool = False
    """Whether all degenerate ground states at U = 0 agree on it. If not, the projector withholds it there."""
    dynamic: bool = False
    """Whether it needs correlations in imaginary time."""
    beta_power: int = 0
    """It is this power of β times a function of βU and βt: −1 for an energy, and 1 for a susceptibility."""
    quantum: float = 0.0
    """If it is β⟨Q²⟩/N for a conserved Q, the square of the smallest step in Q."""
    sampled: bool = True
    """Whether it comes from a run's own chains, so that it can have a target error."""
    currents: bool = False
    """Whether only a run with currents has it."""
    reserved: bool = False
    """Whether a user's function is refused this name. A new observable leaves this off, as users may have the name."""


def _measured(name: str, symbol: str, **properties: Any) -> Observable:
    """A scalar that the samplers measure directly, and resolve by expansion order."""
    return Observable(name, symbol, terms=(name,), **properties)


def _dynamic(name: str, symbol: str, axes: str = "", **properties: Any) -> Observable:
    return Observable(name, symbol, axes, dynamic=True, **properties)


_ALL = (
    Observable(
        "energy",
        "E/N",
        terms=("kinetic_up", "kinetic_down", "double_occupancy"),
        energetic=True,
        beta_power=-1,
        reserved=True,
    ),
    _measured("kinetic_up", r"K_\uparrow/N", energetic=True, beta_power=-1, reserved=True),
    _measured("kinetic_down", r"K_\downarrow/N", energetic=True, beta_power=-1, reserved=True),
    _measured("double_occupancy", r"\langle n_\uparrow n_\downarrow \rangle", energetic=True, reserved=True),
    _measured("s_af_z", r"S^z_\mathrm{AF}", reserved=True),
    _measured("s_af_x", r"S^x_\mathrm{AF}", reserved=True),
    Observable("m2", "M_2", terms=("s_af_z",), reserved=True),
    _measured("m4", "M_4", reserved=True),
    Observable("binder", "M_4/M_2^2", terms=("s_af_z", "m4"), dimensionless=True, reserved=True),
    _measured("szsz_nn", r"\langle S^z_i S^z_j \rangle_\mathrm{nn}", reserved=True),
    _measured("sxsx_nn", r"\langle S^x_i S^x_j \rangle_\mathrm{nn}", reserved=True),
    Observable("correlation_ratio", "R", dimensionless=True, reserved=True),
    Observable("quasiparticle_weight_up", r"Z_\uparrow", energetic=True, reserved=True),
    Observable("quasiparticle_weight_down", r"Z_\downarrow", energetic=True, reserved=True),
    _measured("interacting_double_occupancy", r"\langle n_\uparrow n_\downarrow \rangle_U", energetic=True),
    _measured("s_cdw", r"S_\mathrm{CDW}"),
    _measured("s_pair", r"S_\mathrm{pair}"),
    Observable("m2_cdw", r"M_2^\mathrm{CDW}", terms=("s_cdw",)),
    _measured("m4_cdw", r"M_4^\mathrm{CDW}"),
    Observable("binder_cdw", r"(M_4/M_2^2)_\mathrm{CDW}", terms=("s_cdw", "m4_cdw"), dimensionless=True),
    Observable("correlation_ratio_cdw", r"R_\mathrm{CDW}", dimensionless=True),
    _measured("compressibility", r"\kappa", beta_power=1, quantum=1.0),
    _measured("chi_uniform_z", r"\chi^z", beta_power=1, quantum=0.25),
    _dynamic("chi_af_z", r"\chi^z_\mathrm{AF}", beta_power=1),
    _dynamic("chi_af_x", r"\chi^x_\mathrm{AF}", beta_power=1),
    _dynamic("chi_cdw", r"\chi_\mathrm{CDW}", beta_power=1),
    _dynamic("chi_pair", r"\chi_\mathrm{pair}", beta_power=1),
    _dynamic("chi_local_z", r"\chi^z_\mathrm{local}", beta_power=1),
    _dynamic("kinetic_x", "K_x/N", beta_power=-1, currents=True),
    _dynamic("chi_current", r"\Lambda_{xx}", beta_power=-1, currents=True),
    _dynamic("stiffness", r"\rho_s", beta_power=-1, currents=True),
    _dynamic("gap_up", r"\Delta_\uparrow"),
    _dynamic("gap_down", r"\Delta_\downarrow"),
    _dynamic("gap_af_z", r"\Delta^z_\mathrm{AF}"),
    Observable("specific_heat", "C/N"),
    Observable("density", "n"),
    Observable("magnetisation", r"\langle S^z \rangle"),
    Observable("interaction_energy", "E_U/N", beta_power=-1),
    Observable("sign", r"\langle \mathrm{sign} \rangle"),
    Observable("entropy", "S/N", energetic=True, sampled=False, reserved=True),
    Observable("free_energy", "F/N", energetic=True, sampled=False, reserved=True),
    Observable("szsz", r"\langle S^z_i S^z_j \rangle", axes="displacement", reserved=True),
    Observable("sxsx", r"\langle S^x_i S^x_j \rangle", axes="displacement", reserved=True),
    Observable("green_up", r"G_\uparrow", axes="displacement", reserved=True),
    Observable("green_down", r"G_\downarrow", axes="displacement", reserved=True),
    Observable("structure_factor_z", "S^z(q)", axes="momentum", reserved=True),
    Observable("structure_factor_x", "S^x(q)", axes="momentum", reserved=True),
    Observable("density_correlation", r"\langle (n_i - 1)(n_j - 1) \rangle", axes="displacement"),
    Observable(
        "pair_correlation",
        r"\langle \Delta^\dagger_i \Delta_j + \Delta_i \Delta^\dagger_j \rangle",
        axes="displacement",
    ),
    Observable("structure_factor_density", r"S^\mathrm{density}(q)", axes="momentum"),
    Observable("structure_factor_pair", r"S^\mathrm{pair}(q)", axes="momentum"),
    Observable("momentum_distribution_up", r"n_\uparrow(k)", axes="single-particle momentum"),
    Observable("momentum_distribution_down", r"n_\downarrow(k)", axes="single-particle momentum"),
    Observable("density_profile_up", r"\langle n_{i\uparrow} \rangle", axes="site"),
    Observable("density_profile_down", r"\langle n_{i\downarrow} \rangle", axes="site"),
    Observable("magnetisation_distribution", "P(m)", axes="m", reserved=True),
    _dynamic("s_af_z_tau", r"S^z_\mathrm{AF}(\tau)", "time"),
    _dynamic("s_af_x_tau", r"S^x_\mathrm{AF}(\tau)", "time"),
    _dynamic("s_cdw_tau", r"S_\mathrm{CDW}(\tau)", "time"),
    _dynamic("s_pair_tau", r"S_\mathrm{pair}(\tau)", "time"),
    _dynamic("current_tau", r"\Lambda_{xx}(\tau)", "time", beta_power=-2, currents=True),
    _dynamic("green_local_up", r"G_\uparrow(\tau)", "time"),
    _dynamic("green_local_down", r"G_\downarrow(\tau)", "time"),
    _dynamic("structure_factor_z_tau", r"S^z(q, \tau)", "time, momentum"),
    _dynamic("structure_factor_x_tau", r"S^x(q, \tau)", "time, momentum"),
    _dynamic("structure_factor_density_tau", r"S^\mathrm{density}(q, \tau)", "time, momentum"),
    _dynamic("structure_factor_pair_tau", r"S^\mathrm{pair}(q, \tau)", "time, momentum"),
    _dynamic("green_momentum_up_tau", r"G_\uparrow(k, \tau)", "time, single-particle momentum"),
    _dynamic("green_momentum_down_tau", r"G_\downarrow(k, \tau)", "time, single-particle momentum"),
    _dynamic("szsz_tau", r"\langle S^z_i(\tau) S^z_j \rangle", "time, displacement"),
    _dynamic("sxsx_tau", r"\langle S^x_i(\tau) S^x_j \rangle", "time, displacement"),
    _dynamic("density_correlation_tau", r"\langle (n_i(\tau) - 1)(n_j - 1) \rangle", "time, displacement"),
    _dynamic("pair_correlation_tau", r"\langle \Delta^\dagger_i(\tau) \Delta_j + h.c. \rangle", "time, displacement"),
    _dynamic("green_up_tau", r"G_\uparrow(r, \tau)", "time, displacement"),
    _dynamic("green_down_tau", r"G_\downarrow(r, \tau)", "time, displacement"),
)

CATALOGUE = {observable.name: observable for observable in _ALL}
"""The built-in observables by name, in the order in which tables list them."""

MEANINGS = {
    "energy": "energy per site",
    "kinetic_up": "kinetic energy of the up spins, per site",
    "kinetic_down": "kinetic energy of the down spins, per site",
    "double_occupancy": "share of doubly occupied sites",
    "s_af_z": "antiferromagnetic structure factor along z",
    "s_af_x": "antiferromagnetic structure factor along x",
    "m2": "squared staggered magnetisation along z",
    "m4": "fourth power of the staggered magnetisation",
    "binder": "Binder ratio: 1 if ordered, 3 if not",
    "szsz_nn": "spin correlation of neighbours along z",
    "sxsx_nn": "spin correlation of neighbours along x",
    "correlation_ratio": "correlation ratio: 1 if ordered, 0 if not",
    "quasiparticle_weight_up": "quasiparticle weight of the up spins",
    "quasiparticle_weight_down": "quasiparticle weight of the down spins",
    "interacting_double_occupancy": "double occupancy of the sites with U",
    "s_cdw": "structure factor of the charge density wave",
    "s_pair": "structure factor of on-site pairs",
    "m2_cdw": "squared staggered density",
    "m4_cdw": "fourth power of the staggered density",
    "binder_cdw": "Binder ratio: 1 with charge order, 3 without",
    "correlation_ratio_cdw": "correlation ratio: 1 with charge order, 0 without",
    "compressibility": "compressibility per site",
    "chi_uniform_z": "uniform spin susceptibility per site",
    "chi_af_z": "antiferromagnetic susceptibility along z",
    "chi_af_x": "antiferromagnetic susceptibility along x",
    "chi_cdw": "susceptibility of the charge density wave",
    "chi_pair": "susceptibility of on-site pairs",
    "chi_local_z": "local spin susceptibility",
    "kinetic_x": "kinetic energy along x, per site",
    "chi_current": "static current response along x",
    "stiffness": "superfluid stiffness",
    "gap_up": "gap for adding an up spin",
    "gap_down": "gap for adding a down spin",
    "gap_af_z": "gap of the staggered magnetisation",
    "specific_heat": "specific heat per site",
    "density": "particles per site",
    "magnetisation": "spin along z, per site",
    "interaction_energy": "interaction energy per site",
    "sign": "average sign of the weights",
    "entropy": "entropy per site",
    "free_energy": "free energy per site",
    "expansion_order": "mean number of vertices",
}
"""Each built-in scalar in a few words, for the report of a run."""


def describe(name: str) -> Observable:
    """The catalogue's entry. A name that is not built in, such as that of a user's function, gets the defaults."""
    return CATALOGUE.get(name, Observable(name))
