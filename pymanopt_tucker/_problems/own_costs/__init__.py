"""Local models of the costs and the residuals that users write.

Gauss-Newton needs the operator H = P ∇²f P, the Hessian without the curvature of the Tucker
manifold. A user's problem offers only derivatives in the core and the factors, which hold that
curvature. `own_cost.py` chooses the cheapest way to leave it out:

- `own_rank.py`, where the cost reads its tensors through this package's differentiable forms;
- `residuals.py`, for a `LeastSquaresProblem`, where H is JᵀJ (`entry_errors.py` inverts it);
- `tripled.py`, for any other cost that depends on the tensor alone;
- `plain.py`, the base of those three, which keeps the curvature where nothing else is possible
  or there is no tensor. It also has the model for a method that needs only a gradient.

`scaling.py` wraps any of them where the unknowns may have different units, and `differences.py`
tests a problem's derivatives against finite differences, which shows a run a wrong gradient.
"""
