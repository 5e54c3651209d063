"""
Imputing missing values
=======================

This hides 30% of tensorly's kinetic fluorescence data, and imputes it. The figure
shows one of its curves.
"""

import numpy as np
from matplotlib import pyplot as plt
from tensorly.datasets import load_kinetic

from orthocp_sklearn import OrthogonalCP

data = load_kinetic()  # (measurement, emission, excitation, time)
truth = np.where(data.missing_values_position, np.nan, data.tensor)
hidden = (np.random.default_rng(0).random(truth.shape) < 0.3) & ~np.isnan(truth)
X = np.where(hidden, np.nan, truth)

model = OrthogonalCP(4, center=True, orthogonal_modes="auto")
fitted = model.inverse_transform(model.fit_transform(X))
imputed = np.where(np.isnan(X), fitted, X)  # keep what was measured

for name, guess in [
    ("OrthogonalCP", imputed),
    ("Feature means", np.nanmean(X, axis=0)),
]:
    error = np.linalg.norm((guess - truth)[hidden]) / np.linalg.norm(truth[hidden])
    print(f"{name}: {error:.1%} error on the hidden entries")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
curve = (0, 5, 5)
ax.plot(fitted[curve], color="grey", label="model")
ax.plot(X[curve], ".", label="seen")
ax.plot(np.where(hidden, truth, np.nan)[curve], "x", label="hidden")
ax.set(xlabel="Time step", ylabel="Fluorescence")
ax.legend()
figure.savefig("imputed.png", dpi=120)
