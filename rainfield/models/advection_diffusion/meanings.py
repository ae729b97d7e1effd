"""The parameters of `advection-diffusion` in a few words, with their units."""

_LOG = "log(1 + mm/h)"
_PRECISION = "per log(1 + mm/h) squared"
VELOCITY = "half cells per step"

MEANINGS = {
    "mean": ("Long-run mean of the latent field", _LOG),
    "field_level": ("Mean of the latent field at each scan", _LOG),
    "radar_bias": ("Bias of the radar; negative if it reads too little", _LOG),
    "persistence": ("Share of the field that is left after one time step", ""),
    "diffusion": ("Share that spreads to each neighbouring grid cell in one time step", ""),
    "field_precision": ("Precision of the field's innovations", _PRECISION),
    "source_persistence": ("Share of the source term that is left after one time step", ""),
    "source_diffusion": ("Share of the source term that spreads to each neighbour", ""),
    "source_precision": ("Precision of the source term's innovations", _PRECISION),
    "velocity": ("Velocity of the rain, east and north", VELOCITY),
    "velocity_persistence": ("Autocorrelation of the velocity over one time step", ""),
    "velocity_precision": ("Precision of the velocity's innovations", f"per ({VELOCITY})²"),
    "radar_precision": ("Precision of the radar's error", _PRECISION),
    "gauge_precision": ("Precision of a gauge's error", _PRECISION),
    "initial_field_sd": ("Sd of the initial field", _LOG),
    "initial_source_sd": ("Sd of the initial source term", _LOG),
    "initial_velocity_sd": ("Sd of the initial velocity", VELOCITY),
    "wind_sd": ("Sd of the local wind", VELOCITY),
    "wind_amplitudes": ("Fourier amplitudes of the local wind", VELOCITY),
}
