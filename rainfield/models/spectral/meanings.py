"""The parameters of `spectral` in a few words, with their units."""

_RADAR = "Box-Cox scale"
_GROUND = "error scale"


def _of_layer(prefix: str, layer: str) -> dict[str, tuple[str, str]]:
    return {
        f"{prefix}_sd": (f"Innovation sd of the {layer}", _RADAR),
        f"{prefix}_range": (f"Spatial range of the {layer}", "cells"),
        f"{prefix}_smoothness": (f"Spectral exponent of the {layer}; higher is smoother", ""),
        f"{prefix}_decay": (f"Decay rate of the {layer} at all spatial scales", "per scan"),
        f"{prefix}_diffusion": (
            f"Further decay of the {layer}, at 1 radian per grid cell",
            "per scan",
        ),
        f"{prefix}_stretch": (f"Anisotropy of the {layer}", ""),
        f"{prefix}_velocity": (f"Velocity of the {layer}, east and north", "cells per scan"),
    }


MEANINGS = {
    **_of_layer("cell", "small-scale layer"),
    **_of_layer("envelope", "large-scale layer"),
    "mean": ("Mean of the latent field", _RADAR),
    "radar_sd": ("Sd of the radar's noise", _RADAR),
    "decay_power": ("Power of the wavenumber in the decay rate", ""),
    "level_sd": ("Sd of the change in the whole field's level in one scan", _RADAR),
    "gust": ("Sd of the change in velocity in one scan", "cells per scan"),
    "speed_sd": ("Prior sd of the velocity", "cells per scan"),
    "stretch_sd": ("Prior sd of the anisotropy", ""),
    "volatility": ("Share of the innovation variance that follows the local roughness", ""),
    "growth": ("Share of the regional trend that is carried on", ""),
    "flow": ("Standardised weights of the deforming flow", ""),
    "flow_sd": ("Sd of the deforming flow, relative to the storm's speed", ""),
    "flow_duration": ("Correlation time of the deforming flow", "scans"),
    "drift": ("Standardised error of the velocity", ""),
    "drift_sd": ("Sd of the velocity's error, relative to the storm's speed", ""),
    "drift_duration": ("Correlation time of the velocity's error", "scans"),
    "lag": ("Delay of the rain at the ground after the radar", "scans"),
    "lag_spread": ("Sd of the time window over which the radar is averaged", "scans"),
    "shift_east": ("Eastward displacement of the ground rain from the radar echo", "cells east"),
    "shift_north": ("Northward displacement of the ground rain from the radar echo", "cells north"),
    "blur": ("Sd of the spatial window over which the radar is averaged", "cells"),
    "slope": ("Slope of the ground rain on the radar, both transformed", ""),
    "intercept": ("Mean bias of the radar; positive if it reads too little", _GROUND),
    "bias": ("Bias of the radar at the gauges", _GROUND),
    "bias_sd": ("Sd of the spatially correlated bias", _GROUND),
    "bias_range": ("Correlation length of the bias", "cells"),
    "bias_duration": ("Correlation time of the bias's fast component", "scans"),
    "own_sd": ("Sd of the bias that is local to a site (nugget)", _GROUND),
    "slow_ratio": ("Sd of the bias's slow component over that of its fast one", ""),
    "slow_hours": ("Correlation time of the bias's slow component", "hours"),
    "gauge_sd": ("Sd of the independent error at a gauge", _GROUND),
    "echo_floor": ("Rate that sets the errors' size where the radar is dry", "mm/h"),
    "unreliability": ("Each gauge's error variance, relative to the usual one", ""),
    "fault": ("0 for a working gauge, or the number of the scan at which it blocked", ""),
}
