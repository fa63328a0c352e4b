"""Sliders for the book's pictures."""

import os
from collections.abc import Callable, Iterable
from typing import Any


def play(draw: Callable[..., Any], **sliders: tuple[Iterable[float], float]) -> None:
    """Draw a picture with a slider for each argument, which is given as its values and the one to start from.

    Stored outputs, and so the site, are made with SPCA_NB_STILL set. They get the starting picture alone.
    """
    if os.environ.get("SPCA_NB_STILL"):
        draw(**{name: start for name, (_, start) in sliders.items()})
        return

    import ipywidgets
    import matplotlib.pyplot as plt
    from IPython.display import display

    def redraw(**values: float) -> None:
        draw(**values)
        plt.show()

    controls = {}
    for name, (values, start) in sliders.items():
        options = [(f"{value:.3g}", value) for value in sorted({*values, start})]
        label = "ρ" if name == "rho" else name
        controls[name] = ipywidgets.SelectionSlider(options=options, value=start, description=label)
        controls[name].continuous_update = False
    display(ipywidgets.interactive(redraw, **controls))
