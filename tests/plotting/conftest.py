import pytest
from matplotlib import pyplot as plt


@pytest.fixture(autouse=True)
def drawn_but_never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
