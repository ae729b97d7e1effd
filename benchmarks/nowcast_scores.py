"""What is measured of a nowcast (member, lead, y, x), against the radar that came."""

import numpy as np

from rainfield.evaluation.scores import crps

WET, BLOCK = np.float32(0.1), 16


def errors(members, came, cells):
    """The CRPS in all cells; and in some, the CRPS and the Brier scores at 1 and 5 mm/h."""
    score = crps(came, members)
    brier = [((members > rate).mean(0) - (came > rate)) ** 2 for rate in (1, 5)]
    return [np.nanmean(score), *(s[cells].mean() for s in (score, *brier))]


def covered(observed, draws, wet=WET):
    """For each value, the chance that its randomised PIT is from 0.05 to 0.95. Dry values tie."""
    seen = np.isfinite(observed)
    observed, draws = (np.where(a > wet, a, 0) for a in (observed[seen], draws[:, seen]))
    tied = np.isclose(draws, observed, rtol=1e-3, atol=0)
    low = ((draws < observed) & ~tied).sum(0) / (len(draws) + 1)
    high = low + (tied.sum(0) + 1) / (len(draws) + 1)
    return (high.clip(0.05, 0.95) - low.clip(0.05, 0.95)) / (high - low)


def coverages(members, came):
    """`covered` for all cells, for those with a median over 2 mm/h, and for totals over blocks."""

    def totals(rain):
        rows, columns = (size // BLOCK for size in rain.shape[-2:])
        rain = np.where(rain <= WET, 0, rain)[..., : rows * BLOCK, : columns * BLOCK]
        return rain.reshape(*rain.shape[:-2], rows, BLOCK, columns, BLOCK).sum((-5, -3, -1))

    heavy = np.median(members, 0) > 2
    return (
        covered(came, members),
        covered(came[heavy], members[:, heavy]),
        covered(totals(came), totals(members), wet=0),
    )


def traits(rain):
    """The wet share, the 99.9 % point, and the power at 2-4, 4-16 and over 16 cells."""
    rain = np.nan_to_num(rain)
    root, (rows, columns) = np.cbrt(rain), rain.shape[-2:]
    taper = np.outer(np.hanning(rows), np.hanning(columns))
    tapered = (root - root.mean((-2, -1), keepdims=True)) * taper
    power = (np.abs(np.fft.rfft2(tapered)) ** 2).reshape(-1, rows, columns // 2 + 1).mean(0)
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    bands = np.histogram(frequency, [0, 1 / 16, 1 / 4, 1 / 2], weights=power)[0][::-1]
    return [np.mean(rain > WET), np.mean(np.quantile(rain, 0.999, axis=(-2, -1))), *bands]
