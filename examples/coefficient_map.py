"""Which pixels of an image predict a response: the coefficients over their standard errors.

The images are noise, and the response depends on two rectangles in them, so the coefficients are a
matrix of rank 2. There are fewer samples than pixels. The estimate is nowhere zero, but divided by
its standard errors it shows the rectangles alone.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import pymanopt_tucker as pt

rng = np.random.default_rng(0)
truth = np.zeros((32, 32))
truth[4:12, 5:17] = 1
truth[18:28, 20:27] = -0.6
images = rng.standard_normal((900, *truth.shape))
responses = np.tensordot(images, truth) + 4 * rng.standard_normal(len(images))

manifold = pt.FixedRankTucker(truth.shape, 2)
problem = pt.EstimationProblem(manifold, pt.DenseDesign(images), responses)
point = pt.RiemannianGaussNewton(verbosity=0).run(problem).point
estimate, errors = point.to_dense(), problem.standard_errors(point)

scores = estimate / errors
threshold = norm.isf(0.025 / truth.size)  # Bonferroni: a 5% chance of any false finding
found = abs(scores) > threshold
print(f"Share of 95% intervals that cover: {np.mean(abs(estimate - truth) < 1.96 * errors):.3f}")
print(f"Share of the rectangles found: {found[truth != 0].mean():.3f}")
print(f"Pixels found falsely: {found[truth == 0].sum()}")

panels = {
    "true coefficients": (truth, "RdBu_r", -1.3, 1.3),
    "estimate": (estimate, "RdBu_r", -1.3, 1.3),
    "standard error": (errors, "viridis", 0, None),
    "estimate over standard error": (scores, "RdBu_r", -abs(scores).max(), abs(scores).max()),
}
figure, axes = plt.subplots(1, 4, figsize=(12, 2.8), layout="constrained")
for panel, (title, (values, colours, low, high)) in zip(axes, panels.items()):
    figure.colorbar(panel.imshow(values, cmap=colours, vmin=low, vmax=high), shrink=0.85)
    panel.set(title=title, xticks=[], yticks=[])
axes[-1].contour(found, levels=[0.5], colors="black", linewidths=1)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/coefficient_map.png", dpi=90)
