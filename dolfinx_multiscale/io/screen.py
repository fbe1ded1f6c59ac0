"""Whether a picture can be shown, or must be saved."""

import os
import sys


def has_screen() -> bool:
    """Whether a window can be opened."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel, which shows pictures without a screen."""
    return "ipykernel" in sys.modules
