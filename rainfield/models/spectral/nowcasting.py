"""What the radar will read: one draw of the `spectral` model, carried on by its own dynamics."""

import numpy as np

from rainfield.models.spectral.latent import standard_flow
from rainfield.models.spectral.local import Departure, local_motion
from rainfield.models.spectral.radar import RECENT, PaddedGrid, recent
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.spectral import local
from rainfield.numerics.spectral.local import Filters, LocalDynamics, Motion, State
from rainfield.numerics.values import Values


class Nowcaster:
    """Makes members of so many `steps` from any of these draws, in any number of threads.

    A draw without the field starts from the last scans, on a grid with room for the rain's travel.
    """

    def __init__(self, padded: PaddedGrid, draws: list[Values], steps: int) -> None:
        self.padded = padded
        self.steps = steps
        self.grid = padded.shape
        if "field" not in draws[0]:
            speeds = np.abs([(v["cell_velocity"][:, -1], v["envelope_velocity"]) for v in draws])
            drift = 1 + 2 * draws[0].get("drift_sd", 0)
            self.grid = padded.roomy_grid(drift * np.median(speeds, 0).max(0), steps)
            flow = padded.flow(draws[0]) if padded.local else None
            self.readings = padded.readings(RECENT, self.grid, flow=flow)
        self.filters = Filters(self.grid, (padded.dynamics.east, padded.dynamics.north))
        self.cosines = [axis.astype(np.float32) for axis in padded.basis.on(self.grid)]

    def member(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """The readings (step, y, x) in mm/h."""
        return self.padded.scale.rate(self.uncensored(values, rng))

    def uncensored(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """The same on the field's scale, on which dry readings have values too."""
        steps = rng.normal(0, values["gust"], (2, self.steps))
        velocity = values["cell_velocity"][:, -1:] + steps.cumsum(1)
        carry = self._local if self.padded.local else self._uniform
        field, scale = carry(values, velocity, rng)
        return rng.normal(values["mean"] + self.padded.cropped(field), values["radar_sd"] * scale)

    def _uniform(
        self, values: Values, velocity: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        grid = fourier_basis(*self.grid)
        if "field" in values:
            field = grid.transform(values["field"][-1:] - values["mean"])
            envelope = grid.transform(values["last_envelope"][None])
        else:
            _, field, envelope = self.padded.last_state(values, self.readings, rng)
        p = recent(values | {"cell_velocity": velocity}, self.steps)
        later = self.padded.dynamics.advance(grid, p, field, envelope, rng)
        return grid.field(later, np.float32), 1.0

    def _local(
        self, values: Values, velocity: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        dynamics = self.dynamics(values)
        begin = self._from_layers if "field" in values else self._from_readings
        state, drift, flow = begin(dynamics, values, rng)
        fields = []
        scales = []
        for cells in velocity.T:
            drift = wandered(drift, values["drift_duration"], rng.standard_normal(drift.shape))
            flow = wandered(flow, values["flow_duration"], rng.standard_normal(flow.shape))
            motion = self.motion(values, cells[:, None], drift[None], flow[None])
            white = rng.standard_normal(state.layers.shape, np.float32)
            state = local.next_state(dynamics, state, motion, white)
            fields.append(self.padded.cropped(state.layers[:, 0]).sum(0))
            scales.append(self.padded.cropped(state.scale[0]))
        return np.array(fields), np.array(scales)

    def dynamics(self, values: Values) -> LocalDynamics:
        """The local dynamics of a draw."""
        return LocalDynamics(
            self.filters,
            recent(values, 1),
            limit=float(self.padded.scale.limit - values["mean"]),
            volatility=float(values["volatility"]),
            growth=float(values["growth"]),
        )

    def motion(
        self, values: Values, velocity: np.ndarray, drift: np.ndarray, flow: np.ndarray
    ) -> Motion:
        """From the model's variables `cell_velocity`, `drift` and `flow` at some scans."""
        return local_motion(
            recent(values | {"cell_velocity": velocity}, len(drift)),
            Departure(values["drift_sd"], drift),
            Departure(values["flow_sd"], flow.reshape(len(drift), -1)),
            self.cosines,
        )

    def _from_layers(
        self, dynamics: LocalDynamics, values: Values, rng: np.random.Generator
    ) -> tuple[State, np.ndarray, np.ndarray]:
        """The last state, drift and flow of a draw that has them."""
        layers = values["layers"]
        drift = values["drift"]
        flow = values["flow"]
        trend = np.zeros_like(layers[0, :1])
        if count := len(drift) - 1:
            motion = self.motion(values, values["cell_velocity"][:, 1:], drift[1:], flow[1:])
            before = dynamics.deformed(layers[:, :-1], motion).rain
            changes = dynamics.change(before, dynamics.rain(layers[:, 1:].sum(0)), motion.cells)
            trend[:] = local.trends(changes, count)[-1]
        return State(layers[:, -1:], trend, values["noise_scale"][-1:]), drift[-1], flow[-1]

    def _from_readings(
        self, dynamics: LocalDynamics, values: Values, rng: np.random.Generator
    ) -> tuple[State, np.ndarray, np.ndarray]:
        """The same, approximately. The flow is its estimate, and the drift is from its prior."""
        imputed, *last = self.padded.last_state(values, self.readings, rng)
        field, envelope = (fourier_basis(*self.grid).field(part, np.float32) for part in last)
        rain = dynamics.rain(imputed.astype(np.float32))
        trend = np.zeros_like(field)
        if count := len(rain) - 1:
            changes = dynamics.change(rain[:-1], rain[1:], values["cell_velocity"][:, -count:])
            trend[:] = local.trends(changes, count)[-1]
        state = State(np.array([field - envelope, envelope]), trend, np.ones_like(field))
        flow = standard_flow(self.padded, values, self.padded.storm.shape[0])
        return state, rng.standard_normal(2), flow


def wandered(series: np.ndarray, duration: float, white: np.ndarray) -> np.ndarray:
    """A standard normal AR(1) series a scan later, given white noise of its shape."""
    correlation = np.exp(-1 / duration)
    return correlation * series + np.sqrt(1 - correlation**2) * white
