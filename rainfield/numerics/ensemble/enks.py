"""The ensemble Kalman smoother (EnKS) of Evensen and van Leeuwen (2000), with a fixed lag.

The state evolves as x' = f(x) + w, and is read as y = h(x) + v. The noises are independent normals,
with the variances q and r. A Kalman smoother would need the covariance of x, which is too large to
store, and a linear f. An ensemble X of m members, (state, member), stands in for it.

**Forecast.** Every member takes the step f.

**Analysis.** Let Y be what the members predict for the readings, D the readings' variance given Y,
and S = D^-½ (Y - mean Y) / √(m - 1). The Kalman update then only mixes the members, X += X M:

    perturbed      M = (I + S'S)⁻¹ S' d,                       d = D^-½ (y - Y - errors) / √(m - 1)
    square root    M = (I + S'S)⁻¹ S' d + (I + S'S)^-½ - I,    d = D^-½ (y - mean Y) / √(m - 1)

Each member needs errors of its own, or else the square root, or the ensemble would end up too
narrow. M is members by members, so the cost is linear in the size of the state.

If the readings are of single values of the state, the ensemble need not estimate the step's own
noise, whose variance is known: (13) of Johnson et al. (2021). Then Y leaves w out, D = q + r, and w
is drawn afterwards given the readings, from N(q D⁻¹ (y - x), q r D⁻¹).

**Smoothing.** An earlier ensemble is mixed by the same M, for the next `lag` steps with readings.

`localisation` gives each tile of the state an M of its own, `inflation` widens the ensemble, and
`predictive` makes other likelihoods Gaussian.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rainfield.numerics.ensemble.inflation import Inflation
from rainfield.numerics.ensemble.innovations import Innovations, innovations_of
from rainfield.numerics.ensemble.localisation import Tiles
from rainfield.numerics.ensemble.noise import Noise
from rainfield.numerics.ensemble.system import Dynamics, Overflow, Readings, Scheme


class Mixing(NamedTuple):
    """M = left @ right, for each of some tiles. With fewer readings than members, both are thin."""

    tiles: Tiles
    left: np.ndarray | None
    right: np.ndarray

    def apply(self, ensembles: np.ndarray) -> None:
        """X += X M, in place, for ensembles (..., state, member)."""
        own = ensembles[..., *self.tiles.cells, :]
        change = (own if self.left is None else own @ self.left) @ self.right
        ensembles[..., *self.tiles.cells, :] += change

    def times(self, shares: np.ndarray) -> np.ndarray:
        """M times one column for each tile."""
        product = self.right @ shares
        return product if self.left is None else self.left @ product


class Step(NamedTuple):
    """What the filter knows after one step."""

    ensemble: np.ndarray
    updates: list[list[Mixing]]
    """One for each analysis."""
    innovations: list[Innovations]
    inflation: float


def run_filter(
    dynamics: Dynamics, readings: Mapping[int, Sequence[Readings]], scheme: Scheme, noise: Noise
) -> Iterator[Step]:
    """The ensemble Kalman filter. `readings` has only the steps that have some."""
    inflation = Inflation(scheme.inflation)
    ensemble = np.empty((0, scheme.members))
    for step in range(dynamics.steps):
        if step not in readings:
            ensemble = dynamics.advance(ensemble, step, noise)
            yield Step(ensemble, [], [], 1.0)
            continue
        ensemble = dynamics.forecast(ensemble, step)
        done = Step(ensemble, [], [], inflation.widen(ensemble))
        noise_sd = dynamics.noise_sd(step)
        for some in readings[step]:
            try:
                update, innovations = _analyse(ensemble, noise_sd, some, scheme, noise, inflation)
            except np.linalg.LinAlgError as error:
                raise Overflow(step) from error
            done.updates.append(update)
            done.innovations.append(innovations)
            noise_sd = np.zeros_like(noise_sd)  # the first analysis has added the step's noise
        if not np.isfinite(ensemble.sum()):
            raise Overflow(step)
        yield done


def _analyse(
    x: np.ndarray,
    noise_sd: np.ndarray,
    readings: Readings,
    scheme: Scheme,
    noise: Noise,
    inflation: Inflation,
) -> tuple[list[Mixing], Innovations]:
    """Update a forecast by some readings, and add the step's noise to it, in place."""
    cells = readings.index
    if readings.operator is not None:  # h may do anything to the noise, so the ensemble carries it
        noise.add(x, noise_sd)
        noise_sd = np.zeros_like(noise_sd)
    q = noise_sd[cells] ** 2
    predicted = readings.predicted(x)  # Y
    centre = predicted.mean(1, keepdims=True)
    anomalies = predicted - centre
    tiling = scheme.localisation.tiles(readings.cells)
    y, precision, log_density = readings.gaussian(centre, anomalies, q, tiling)
    inverse = precision / (1 + q * precision)  # D⁻¹, which is zero where there is no reading

    if scheme.square_root:
        target = y
        misfit = y - centre
    else:
        normals = noise.normals(len(x) + len(y), scheme.members)
        w = noise_sd * normals[: len(x)]
        v = normals[len(x) :] / np.sqrt(np.where(precision > 0, precision, 1))
        target = y - v - w[cells]
        misfit = target - predicted
    update = [_mixing(tiles, anomalies, misfit, inverse, scheme.square_root) for tiles in tiling]
    for mixing in update:
        mixing.apply(x)
    if inflation.adaptive:
        inflation.learn(y, inverse, centre, readings.predicted(x))

    # The step's own noise, given the readings: first its mean, and then the rest.
    if q.any():
        x[cells] += q * inverse * (target - x[cells])
    if scheme.square_root:
        left = noise_sd.copy()
        left[cells] /= np.sqrt(1 + q * precision)
        noise.add(x, left)
    else:
        x += w
    return update, innovations_of(y - centre, anomalies, q, precision, log_density)


def _mixing(
    tiles: Tiles, anomalies: np.ndarray, misfit: np.ndarray, inverse: np.ndarray, square_root: bool
) -> Mixing:
    """M. Since g(S'S) S' = S' g(S S') for any function g, the smaller of the two matrices does."""
    members = anomalies.shape[1]
    scale = np.sqrt(inverse[tiles.sources] * tiles.weights / (members - 1))
    s = scale * anomalies[tiles.sources]
    d = scale * misfit[tiles.sources]
    thin = s.shape[1] < members
    gram = (s @ s.mT if thin else s.mT @ s).astype(float)
    pull = d if thin else s.mT @ d
    if square_root:
        values, vectors = np.linalg.eigh(gram)
        grown = 1 + values[..., None].clip(0)
        # (1 + λ)^-½ - 1 = -λ / (1 + λ + √(1 + λ)), and S'S has the eigenvalues λ.
        shrinking = vectors.mT @ (s if thin else gram) / (grown + np.sqrt(grown))
        right = vectors @ (vectors.mT @ pull / grown - shrinking)
    else:
        right = np.linalg.solve(np.eye(gram.shape[1]) + gram, pull)
    if not thin:
        # M's columns sum to zero but for rounding, which X M would multiply by X's mean.
        right -= right.mean(1, keepdims=True)
    return Mixing(tiles, s.mT if thin else None, right.astype(s.dtype))


def smooth(ensembles: np.ndarray, steps: Iterable[Step], lag: int) -> Iterator[Step]:
    """Pass the filter's steps on, and fill `ensembles` (step, state, member) with smoothed ones."""
    starts = deque([0], maxlen=lag)
    for number, step in enumerate(steps):
        ensembles[number] = step.ensemble
        if step.updates and lag:
            for update in step.updates:
                for mixing in update:
                    mixing.apply(ensembles[starts[0] : number])
            starts.append(number)
        yield step


def smooth_one(path: np.ndarray, steps: Iterable[Step], scheme: Scheme) -> Iterator[Step]:
    """The same for the first member alone, (step, state), which is all that a sampler wants.

    It is X (I + M₁) (I + M₂) ... e for a unit vector e. The product is taken from the right, as a
    step leaves the lag window, so earlier ensembles are never rewritten.
    """
    # A span is a step with readings and those without that follow it. They share their later M's.
    window: deque[dict[int, Step]] = deque()
    for number, step in enumerate(steps):
        if step.updates or not window:
            if len(window) > scheme.lag:
                _write_oldest(path, window, 1, scheme)
                window.popleft()
            window.append({})
        window[-1][number] = step
        yield step
    _write_oldest(path, window, len(window), scheme)


def _write_oldest(
    path: np.ndarray, window: Sequence[dict[int, Step]], count: int, scheme: Scheme
) -> None:
    """Write the smoothed first member of so many of the window's spans."""
    for batch, (cells, tiles) in enumerate(scheme.localisation.batches):
        shares = np.zeros((tiles, scheme.members, 1))
        shares[:, 0] = 1
        for age, span in reversed(list(enumerate(window))):
            for number, step in reversed(span.items()):
                if age < count:
                    own = step.ensemble[cells]
                    path[number][cells] = (own @ shares.astype(own.dtype))[..., 0]
                for update in reversed(step.updates):
                    shares += update[batch].times(shares)
