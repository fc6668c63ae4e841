"""The command on a trace alone, at two rates of the detector, beside one busy process."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d


def overloaded_run(count: int) -> np.ndarray:
    """Return the readings of an overloaded product with two neighbours, on a curved baseline."""
    t, rng = np.linspace(0, 20, count), np.random.default_rng(0)
    band = gaussian_filter1d((t >= 10) * (11.2 - t).clip(0) ** 1.3, count / 280)
    others = ((4, 0.08, 40), (9.4, 0.12, 50), (10.9, 0.14, 45))
    clean = 700 * band + sum(a * stats.exponnorm.pdf(t, 0.7, apex, s) for apex, s, a in others)
    smooth = gaussian_filter1d(rng.normal(size=count), count / 400)
    noise = 0.8 * rng.normal(size=count) + 3e-4 * clean * smooth / smooth.std()
    return np.column_stack([t, clean + 0.3 * t**2 + noise])


def targets(seconds_of: Callable[..., float]) -> Iterator[tuple[str, float, str, float]]:
    options = "--want", 3, "--drift", 0.03, "--purity", 0.98, "--objective", "yield"
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy,
    ):
        try:
            path, seconds = Path(folder) / "trace.csv", [seconds_of("demo")]
            for count in (2000, 35_000):
                np.savetxt(path, overloaded_run(count), "%.5f", ",")
                seconds.append(seconds_of("fractionate", "--trace", path, *options))
        finally:
            busy.kill()
    demo, sparse, dense = seconds
    yield "a trace of 2,000 readings on a busy machine, over the demo", sparse / demo, "at most", 2
    yield "35,000 readings, over those 2,000", dense / sparse, "at most", 2
