"""
Masking a cover
===============

A white square covers part of each new image. ``MaskOutliers`` marks its tiles as
missing, so the model reconstructs the image from the rest. The images are slightly
shifted views of ten parts of a photo that comes with scikit-learn.
"""

import numpy as np
from matplotlib import pyplot as plt
from sklearn.datasets import load_sample_image
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import MaskOutliers, OrthogonalCP, TileAxes

generator = np.random.default_rng(0)
photo = load_sample_image("flower.jpg").mean(axis=2)[::2, ::2]
parts = generator.integers([40, 80], [110, 180], (10, 2))
corners = np.tile(parts, (31, 1)) + generator.integers(3, size=(310, 2))
images = np.array([photo[top : top + 64, left : left + 64] for top, left in corners])
training, clean = images[:300], images[300:]

covered = clean.copy()
for image in covered:
    top, left = generator.integers(40, size=2)
    image[top : top + 24, left : left + 24] = 255


def model() -> OrthogonalCP:
    return OrthogonalCP(30, center=True, orthogonal_modes="auto")


alone = make_pipeline(TileAxes(), model()).fit(training)
robust = make_pipeline(TileAxes(), MaskOutliers(threshold=2.5), model()).fit(training)
rows = {
    "Clean": clean,
    "Covered": covered,
    "Masked, in red": robust[:2].inverse_transform(robust[:2].transform(covered)),
}
for name, pipeline in ("The model alone", alone), ("With the step", robust):
    rows[name] = pipeline.inverse_transform(pipeline.transform(covered))
    error = np.sqrt(np.mean((rows[name] - clean) ** 2))
    print(f"Error in grey levels. {name}: {error:.0f}")

figure, panels = plt.subplots(len(rows), 6, figsize=(7, 6), layout="constrained")
greys = plt.get_cmap("gray").with_extremes(bad="red")
for row, (name, shown) in zip(panels, rows.items(), strict=True):
    for ax, image in zip(row, shown, strict=False):
        ax.imshow(image, cmap=greys, vmin=0, vmax=255)
        ax.set(xticks=[], yticks=[])
    row[0].set_ylabel(name, fontsize=9)
figure.savefig("outliers.png", dpi=90)
