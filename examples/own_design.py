"""A design of one's own: a tensor from a few of its Fourier coefficients."""

import numpy as np

import pymanopt_tucker as pt


class FourierDesign(pt.Design):
    """The real parts, then the imaginary parts, of the coefficients that a mask selects."""

    def __init__(self, mask: np.ndarray) -> None:
        super().__init__(mask.shape, 2 * int(mask.sum()))
        self.mask = mask

    def forward(self, tensor: np.ndarray) -> np.ndarray:
        coefficients = np.fft.fftn(tensor, norm="ortho")[self.mask]
        return np.concatenate([coefficients.real, coefficients.imag])

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        real, imaginary = np.split(values, 2)
        spectrum = np.zeros(self.shape, dtype=complex)
        spectrum[self.mask] = real + 1j * imaginary
        return np.fft.ifftn(spectrum, norm="ortho").real


rng = np.random.default_rng(0)
manifold = pt.FixedRankTucker((24, 24, 24), 3, rng=rng)
truth = manifold.random_point()
design = FourierDesign(rng.random(manifold.shape) < 0.08)

problem = pt.EstimationProblem(manifold, design, design.forward(truth.to_dense()))
result = pt.RiemannianGaussNewton(verbosity=0).run(problem)
print(f"{design.n_observations} measurements of {design.mask.size} entries")
print(f"Error after {result.iterations} steps: {result.point.distance(truth) / truth.norm():.1e}")
