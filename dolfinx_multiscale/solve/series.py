"""Time series for ParaView."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
from dolfinx import fem, io

from dolfinx_multiscale.common.parallel import collective


def series_path(output: str | os.PathLike[str]) -> Path:
    """``output`` as a path with a known ending."""
    if not isinstance(output, str | os.PathLike):
        raise TypeError(f"output must be a path, but is of type {type(output).__name__}.")
    path = Path(output).expanduser()
    if path.suffix not in (".bp", ".xdmf"):
        raise ValueError(f"output must end in .bp (VTX) or .xdmf, but is {str(output)!r}.")
    return path


def _is_foreign(data: Path, series: Path) -> bool:
    """Whether writing an XDMF series would destroy an HDF5 file that is not an earlier one's."""
    try:
        with h5py.File(data, locking=False) as file:
            return "Mesh" not in file
    except OSError:
        # A run that was killed leaves both its files, perhaps unreadable.
        return data.exists() and not series.exists()


@contextmanager
def time_series(path: Path, u: fem.Function) -> Iterator[Callable[[float], None]]:
    """Open a series and yield ``write(t)``, which appends ``u`` as it then is. Collective.

    However the block ends, the file is closed, and holds the frames so far.
    """
    mesh = u.function_space.mesh
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            # The writers abort, or hang the other ranks, where Python would raise.
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise PermissionError(f"output {str(path)!r} cannot be written.")
            if path.exists() and path.is_dir() != (path.suffix == ".bp"):
                raise FileExistsError(f"output {str(path)!r} exists, and is no time series.")
            if path.suffix == ".xdmf" and _is_foreign(data := path.with_suffix(".h5"), path):
                raise FileExistsError(
                    f"output {str(path)!r} keeps its data in {data.name}, which exists and belongs "
                    "to no time series. Choose another name."
                )
    if path.suffix == ".bp":
        with io.VTXWriter(mesh.comm, path, [u], mesh_policy=io.VTXMeshPolicy.reuse) as vtx:
            yield vtx.write
        return
    # XDMF holds values at the nodes of the geometry alone.
    degree, shown = mesh.geometry.cmaps[0].degree, u
    if u.function_space.element.basix_element.degree != degree:
        shown = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name=u.name)
    with io.XDMFFile(mesh.comm, path, "w") as xdmf:
        xdmf.write_mesh(mesh)

        def write(t: float) -> None:
            if shown is not u:
                shown.interpolate(u)
            xdmf.write_function(shown, t)

        yield write
