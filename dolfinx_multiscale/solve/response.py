"""Steady answers to harmonic sources."""


def frequency_response(*args: object, **more: object) -> None:
    """Not built yet."""
    raise NotImplementedError
