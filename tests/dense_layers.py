"""Two advected layers in dense matrices, written from their definition alone."""

import numpy as np

from rainfield.numerics.spectral.layers import Layer, LayersParameters


def random_layers(scans, rng):
    def layer(velocity_shape):
        scalars = rng.uniform([0.2, 0.5, 0.5, 0.05, 0.05], [1.0, 3.0, 2.0, 0.5, 0.5])
        return Layer(*scalars, rng.normal(0, 0.5, 2), rng.normal(0, 1, velocity_shape))

    return LayersParameters(layer((2, scans)), layer(2), rng.uniform(1, 2), rng.uniform(0.05, 0.3))


def covariance(dynamics, shape, p):
    """Of the field, flattened, on a grid with odd sides."""
    scans, rows, columns = shape
    ky, kx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape[1:]), indexing="ij")
    k = np.array([kx.ravel(), ky.ravel()])
    time, row, column = np.indices(shape).reshape(3, -1)
    places = np.array([dynamics.east * column, dynamics.north * row])
    total = 0
    for layer, level_sd in ((p.cell_layer, 0), (p.envelope, p.level_sd)):
        a, b = layer.stretch
        ellipse = np.sqrt(1 + a * a + b * b) * np.eye(2) + [[a, b], [b, -a]]
        squared = np.einsum("ik,ij,jk->k", k, ellipse, k)
        noise = (layer.range**-2 + squared) ** -layer.smoothness
        noise *= layer.sd**2 / noise.sum()
        noise[0] += level_sd**2
        rate = layer.decay + layer.diffusion * squared ** (p.decay_power / 2)
        travelled = np.cumsum(np.broadcast_to(layer.velocity.reshape(2, -1), (2, scans)), 1)
        phase = (places - travelled[:, time]).T @ k
        fading = np.exp(-rate * np.abs(time[:, None] - time)[..., None])
        variance = noise / (1 - np.exp(-2 * rate))
        total += (variance * fading * np.cos(phase[:, None] - phase)).sum(-1)
    assert total.shape == (scans * rows * columns,) * 2
    return total
