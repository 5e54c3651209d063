"""
Recovering known factors
========================

A noisy tensor is made from known factors, and fitted from three starting points. An
upper bound shows that no other model could explain much more. Such a bound is tight
only for data that has this structure, so on real data a large gap proves nothing.
"""

from matplotlib import pyplot as plt

from orthocp_sklearn import orthogonal_cp
from orthocp_sklearn.bounds import upper_bound
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import factor_error
from orthocp_sklearn.plotting import plot_convergence, plot_factors

modes = (1, 2)
X, true = make_orthogonal_cp(
    (40, 30, 20),
    3,
    orthogonal_modes=modes,
    noise=0.3,
    weights=[3, 2, 1],
    random_state=0,
)
ceiling = upper_bound(X, 3, modes)

figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
for init in ("random", "max_row", "svd"):
    start, fit = (
        orthogonal_cp(
            X, 3, orthogonal_modes=modes, init=init, max_iter=n, random_state=0
        )
        for n in (0, 2000)
    )
    print(
        f"{init:8} factor error {factor_error(true, start):.3f} at the start and "
        f"{factor_error(true, fit):.3f} after {fit.n_iter} sweeps; "
        f"within {1 - fit.objective_history[-1] / ceiling:.1%} of the best possible"
    )
    plot_convergence(fit, label=init, ax=axes.flat[0])
plot_factors(fit, axes=axes.flat[1:])
figure.savefig("recovery.png", dpi=120)
