"""A `Pulsar` from PINT's model and TOAs."""

from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from ptainfer.constants import DAY
from ptainfer.data.flags import backends_of
from ptainfer.data.par import POWER_LAWS, red_noise, white_noise
from ptainfer.data.pulsar import Pulsar
from ptainfer.data.text import Line

LEADING = {"spindown": 0, "astrometry": 1, "pulsar_system": 2}
LIGHT_SPEED = 299792.458  # km/s


def from_pint(model: Any, par_lines: Sequence[Line], toas: Any, par: Path) -> Pulsar:
    """Linearise the model about its present values. Call it inside a `session`."""
    from pint.residuals import Residuals

    name = model.PSR.value or par.stem
    if "AbsPhase" not in model.components:
        model.add_tzr_toa(toas)
    design_matrix, names = _design_matrix(model, toas)
    parameters = {n: getattr(model, n) for n in names if n != "Offset"}
    days = model.get_barycentric_toas(toas).value
    rows = toas.table["flags"]
    flags = {
        key: np.array([row.get(key, "") for row in rows]) for key in sorted({k for row in rows for k in row})
    }
    backends = backends_of(flags, len(toas))
    noise, unusable = white_noise(model, par_lines, toas, name, backends)
    metadata: dict[str, Any] = red_noise(model, name) | {"unusable_noise": unusable}
    metadata["other_noise"] = sorted(
        c for c in model.components if c.startswith("PL") and c not in POWER_LAWS
    )
    residuals = Residuals(toas, model, subtract_mean=False)
    metadata["pulse_numbers"] = residuals.track_mode == "use_pulse_numbers"
    return Pulsar(
        name,
        np.asarray(days * DAY, dtype=float),
        _residuals(residuals),
        toas.get_errors().to_value("s"),
        design_matrix=design_matrix,
        backends=backends,
        flags=flags | {"telescope": np.asarray(toas.get_obss())},
        timing_parameters=names,
        timing_units={"Offset": "turn"} | {n: str(p.units) for n, p in parameters.items()},
        timing_values={n: Decimal(str(p.value)) for n, p in parameters.items()},
        spin_period=float(1 / model.F0.value),
        noise=noise,
        metadata=metadata,
        source=str(par),
        **_geometry(model, toas, days),
        **_wideband(model, toas, names),
    )


def _design_matrix(model: Any, toas: Any) -> tuple[np.ndarray, list[str]]:
    """PINT orders its components differently in each process, so the columns are put in a fixed order."""
    matrix, names, _ = model.designmatrix(toas)
    ranks = {
        parameter: (LEADING.get(component.category, len(LEADING)), label, place)
        for label, component in model.components.items()
        for place, parameter in enumerate(component.params)
    }
    order = sorted(range(len(names)), key=lambda column: ranks.get(names[column], (-1, "", 0)))
    return np.ascontiguousarray(matrix[:, order]), [names[column] for column in order]


def _residuals(residuals: Any) -> np.ndarray:
    """PINT's residuals, but wrapped about their circular mean, so that a bad first TOA cannot split them."""
    model, toas = residuals.model, residuals.toas
    turns = np.asarray(residuals.calc_phase_resids().value, dtype=float)
    if residuals.track_mode == "nearest":
        turns -= np.round(turns - np.angle(np.exp(2j * np.pi * turns).sum()) / (2 * np.pi))
    if "PhaseOffset" not in model.components:
        turns -= np.average(turns, weights=toas.get_errors().value ** -2.0)
    return turns / np.asarray(residuals.get_PSR_freq("taylor").to_value("Hz"), dtype=float)


def _geometry(model: Any, toas: Any, days: np.ndarray) -> dict[str, Any]:
    if not any(component.startswith("Astrometry") for component in model.components):
        return {"frequencies": toas.get_freqs().to_value("MHz")}

    def from_barycentre(body: str) -> np.ndarray:
        vectors = toas.table["ssb_obs_pos"].quantity + toas.table[f"obs_{body}_pos"].quantity
        return vectors.to_value("km") / LIGHT_SPEED

    parallax, error = float(model.PX.value or 0), float(model.PX.uncertainty_value or np.inf)
    directions = model.ssb_to_psb_xyz_ICRS(epoch=np.asarray(days, dtype=float)).value
    return {
        "frequencies": model.barycentric_radio_freq(toas).to_value("MHz"),
        "position": np.ravel(model.ssb_to_psb_xyz_ICRS().value),
        "position_at_toas": np.broadcast_to(directions, (len(toas), 3)),
        "sun_positions": from_barycentre("sun"),
        "earth_positions": from_barycentre("earth"),
        "distance": (1 / parallax, error / parallax**2) if parallax > 3 * error else None,
    }


def _wideband(model: Any, toas: Any, names: list[str]) -> dict[str, Any]:
    if not toas.is_wideband():
        return {}
    if "DispersionDMX" in model.components:  # PINT's cache of DMX ranges is stale after the TZR TOA
        vars(model.components["DispersionDMX"]).pop("dmx_toas_selector", None)
    residuals = (toas.get_dms() - model.total_dm(toas)).to_value("pc / cm3")
    design_matrix = np.zeros((len(toas), len(names)))
    derivatives = model.dm_derivs
    for column, name in enumerate(names):
        if name in derivatives:
            unit = model.DM.units / getattr(model, name).units
            design_matrix[:, column] = model.d_dm_d_param(toas, name).to_value(unit)
    return {
        "dm_residuals": residuals,
        "dm_errors": toas.get_dm_errors().to_value("pc / cm3"),
        "dm_design_matrix": design_matrix,
    }
