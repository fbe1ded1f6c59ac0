"""Faces of the bounding box."""


def sides(*args: object, **more: object) -> None:
    """Not built yet."""
    raise NotImplementedError
