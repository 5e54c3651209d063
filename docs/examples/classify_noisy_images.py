"""
Classifying noisy images, beside PCA
====================================

A principal component has a free number for every pixel, so from noisy images it learns
much noise. A component of tiles has far fewer. Here the classes are eight places in a
photo, and each image is a slightly shifted view of one, with noise added.
"""

import numpy as np
from matplotlib import pyplot as plt
from sklearn.datasets import load_sample_image
from sklearn.decomposition import PCA
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from orthocp_sklearn import OrthogonalCP, TileAxes

photo = load_sample_image("flower.jpg").mean(axis=2) / 255
generator = np.random.default_rng(0)
places = np.array([(top, left) for top in (60, 200) for left in (100, 200, 300, 400)])
y = np.repeat(np.arange(len(places)), 30)
corners = places[y] + generator.integers(0, 16, (len(y), 2))
clean = np.array([photo[top : top + 96, left : left + 96] for top, left in corners])

cp = OrthogonalCP(10, center=True, orthogonal_modes="auto")
ours = make_pipeline(TileAxes(), cp, SVC(C=10))
theirs = make_pipeline(PCA(10, random_state=0), SVC(C=10))
noises, accuracies = [0, 0.5, 1, 1.5], []
for noise in noises:
    X = clean + noise * generator.standard_normal(clean.shape)
    runs = (ours, X), (theirs, X.reshape(len(X), -1))
    accuracies.append([cross_val_score(*run, y, cv=3).mean() for run in runs])
print("With the most noise: OrthogonalCP {:.2f}, PCA {:.2f}".format(*accuracies[-1]))

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(noises, accuracies, marker="o", label=["OrthogonalCP", "PCA"])
ax.set(xlabel="Standard deviation of the noise, with white as 1", ylabel="Accuracy")
ax.legend()
figure.savefig("noise.png", dpi=120)

# %%
# ``SmoothAxes((1, 2))`` before either model resists noise better still. The photo is by
# danielbuechele, under CC BY 2.0, as bundled with scikit-learn.
