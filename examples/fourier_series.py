"""Recover a series of complex images from a tenth of their Fourier coefficients, as in dynamic MRI.

The images show a body in which a contrast agent reaches three organs in turn. They have a smooth
phase, and are only roughly of low rank. Each frame gets its own random sample of noisy
coefficients, which is densest at low frequencies.

A Fourier transform is a mode product, so the coefficients have the same Tucker rank as the images.
They are completed, and the factors are then transformed back.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymanopt_tucker as pt

SIZE, FRAMES, RANK = 64, 40, (14, 14, 4)
rng = np.random.default_rng(0)
y, x, time = np.ogrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j, 0 : 1 : FRAMES * 1j]


def organ(row, column, height, width):
    """An ellipse with a soft edge."""
    return np.exp(-((((y - row) / height) ** 2 + ((x - column) / width) ** 2) ** 3))


def uptake(peak):
    return np.exp(-(((time - peak) / 0.18) ** 2))


magnitudes = 0.4 * organ(0, 0, 0.85, 0.7) + organ(-0.35, -0.2, 0.2, 0.22) * uptake(0.2)
magnitudes += organ(0.05, 0.3, 0.3, 0.14) * uptake(0.5) + organ(0.45, -0.15, 0.13, 0.25) * uptake(
    0.8
)
images = magnitudes * np.exp(1j * (2 * x + 1.5 * x * y - y**2))

spectra = np.fft.fft2(images, axes=(0, 1), norm="ortho")
frequencies = np.fft.fftfreq(SIZE)
density = 0.045 + 0.5 * np.exp(-np.add.outer(frequencies**2, frequencies**2) / 0.035)
seen = rng.random(images.shape) < density[..., None]
values = spectra[seen] + 0.005 * rng.standard_normal(2 * seen.sum()).view(complex)

manifold = pt.ComplexFixedRankTucker(images.shape, RANK)
design = pt.EntryDesign(np.nonzero(seen), images.shape)
problem = pt.EstimationProblem(manifold, design, values, ridge=1e-4)
completed = pt.RiemannianGaussNewton(verbosity=0).run(problem).point
inverse = np.fft.ifft(np.eye(SIZE), norm="ortho")
estimate = completed.mode_product(inverse, 0).mode_product(inverse, 1).to_dense()

zero_filled = np.fft.ifft2(design.adjoint(values), axes=(0, 1), norm="ortho")
print(f"Share of the coefficients measured: {seen.mean():.3f}")
for name, found in {"zeros for the rest": zero_filled, "low rank": estimate}.items():
    print(f"Error with {name}: {np.linalg.norm(found - images) / np.linalg.norm(images):.3f}")

rows = {"truth": images, "zeros for the rest": zero_filled, "low rank": estimate}
shown = [8, 20, 31]
figure, axes = plt.subplots(3, 4, figsize=(8, 6.3), layout="constrained")
for panels, (name, series) in zip(axes, rows.items()):
    for panel, frame in zip(panels, shown):
        panel.imshow(abs(series[..., frame]), cmap="gray", vmin=0, vmax=1.4)
    phase = np.ma.masked_where(magnitudes[..., 0] < 0.1, np.angle(series[..., shown[1]]))
    panels[-1].imshow(phase, cmap="twilight", vmin=-np.pi, vmax=np.pi)
    panels[0].set_ylabel(name)
for panel, title in zip(
    axes[0], [*(f"frame {frame}" for frame in shown), f"phase of frame {shown[1]}"]
):
    panel.set_title(title)
plt.setp(axes, xticks=[], yticks=[])
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/fourier_series.png", dpi=80)
