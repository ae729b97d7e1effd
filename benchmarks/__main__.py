"""Every benchmark of time and memory, one after another. Run it on an otherwise idle machine."""

from benchmarks import measure
from benchmarks.advection_diffusion import FIT

for module, *arguments in (
    ["advection_diffusion"],
    ["report", FIT],
    ["state_space", "large"],
    ["readers"],
    ["gauge_models"],
    ["car_shift"],
    ["rain_cells", "speed"],
):
    print(f"\n{module}", flush=True)
    measure.python("-m", f"benchmarks.{module}", *arguments)
