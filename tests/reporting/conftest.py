import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def render_and_close():
    """Some faults show only when a figure is drawn."""
    plt.switch_backend("agg")
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
    finally:
        plt.close("all")
