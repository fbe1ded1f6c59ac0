"""Pictures through PyVista."""

import os
import sys
from collections.abc import Sequence
from ctypes.util import find_library
from pathlib import Path
from typing import Any

import dolfinx.plot
import numpy as np
from dolfinx import fem

from dolfinx_multiscale.common import checks, geometry
from dolfinx_multiscale.common.arrays import Floats, Ints
from dolfinx_multiscale.common.parallel import collective

# VTK's cells, their types, the points, the values, and whether those belong to cells.
type _Piece = tuple[Ints, Ints, Floats, Floats, bool]

_PANEL = 640
_PLAIN_CELLS = {
    "interval": 3,
    "triangle": 5,
    "quadrilateral": 9,
    "tetrahedron": 10,
    "hexahedron": 12,
}


def plot(
    field: fem.Function | Sequence[fem.Function],
    path: str | os.PathLike[str] | None = None,
    *,
    title: str | Sequence[str] | None = None,
    columns: int | None = None,
    log_scale: bool | Sequence[bool] = False,
    clim: Sequence[Any] | None = None,
    **mesh_options: Any,
) -> Path | None:
    """Show fields in a window, or save a screenshot. Collective.

    Rank 0 gathers the fields and draws them. For meshes too large for that, write a time series
    and use ParaView. A 1D field is drawn as a graph, and a 3D field as three slices. Of a vector
    or matrix the magnitude is shown.

    Args:
        field: A Function, or a list of them for one panel each.
        path: Where to save a screenshot instead of opening a window. Where there is no screen,
            the default is the field's name with ``.png``.
        title: A title, or one for each panel. By default the fields' names.
        columns: Panels in a row. By default as many as fit their shape.
        log_scale: Whether to colour by the logarithm; or one flag for each panel.
        clim: ``(low, high)`` of the colours; or for each panel such a pair or ``None``. By default
            a field of both signs is coloured symmetrically about 0.
        mesh_options: Further arguments of ``pyvista.Plotter.add_mesh``, such as ``cmap``.

    Returns:
        The path of the screenshot, or ``None`` if a window was shown.
    """
    fields: list[Any] = list(field) if isinstance(field, list | tuple) else [field]
    for entry in fields or [None]:
        checks.instance("field", entry, fem.Function, "a fem.Function or a list of them")
    count = len(fields)
    titles = _each("title", [f.name for f in fields] if title is None else title, count)
    logs = _each("log_scale", log_scale, count)
    limits = _each("clim", [clim] * count if clim is None or np.isscalar(clim[0]) else clim, count)
    columns = None if columns is None else checks.integer("columns", columns, 1)
    comm = fields[0].function_space.mesh.comm
    with collective(comm):
        pyvista = _import_pyvista() if comm.rank == 0 else None
    if path is None and not comm.bcast(_has_screen(pyvista) or "ipykernel" in sys.modules):
        path = f"{fields[0].name}.png"
    target = None if path is None else Path(path)
    pieces = [comm.gather(_piece(f)) for f in fields]
    extent = np.diff(np.array(geometry.bounding_box(fields[0].function_space.mesh)), axis=0)[0]
    with collective(comm):
        if pyvista is not None:
            aspect = float(np.clip(extent[1] / extent[0], 0.2, 2)) if len(extent) == 2 else 0.8
            columns = columns or (1 if aspect < 0.5 else min(count, 4 if count % 4 == 0 else 3))
            rows, width = -(-count // columns), _PANEL * (2 if aspect < 0.5 and columns == 1 else 1)
            height = int(0.92 * width * aspect) + 130
            plotter = pyvista.Plotter(
                shape=(rows, columns),
                off_screen=target is not None,
                window_size=[columns * width, rows * height],
                border=False,
            )
            try:
                for i, (f, parts) in enumerate(zip(fields, pieces)):
                    plotter.subplot(*divmod(i, columns))
                    options = {"log_scale": logs[i], "clim": limits[i]} | mesh_options
                    grid, d = _grid(pyvista, parts), f.function_space.mesh.topology.dim
                    if d == 1:
                        _graph(pyvista, plotter, grid, titles[i], logs[i])
                    else:
                        _picture(plotter, grid, d, titles[i], i, (width, height), options)
                if target is None:
                    plotter.show()
                else:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    plotter.screenshot(target)
            finally:
                plotter.close()
    return target


def _each(name: str, value: Any, count: int) -> list[Any]:
    if np.isscalar(value):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries, but there are {count} fields.")
    return list(value)


def _import_pyvista() -> Any:
    try:
        import pyvista
    except ImportError as error:
        raise ImportError(
            f"plot needs PyVista ({error}). Install it with: pip install pyvista. Time series for "
            "ParaView are written without it."
        ) from error
    if _has_screen(None):
        return pyvista
    # VTK crashes the process where it finds no way to render, so look first.
    if find_library("EGL"):
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    elif not find_library("OSMesa"):
        raise RuntimeError(
            "plot found no screen, and neither EGL nor OSMesa to render without one. Install one "
            "(on Debian: apt-get install libegl1 libgl1-mesa-dri), or run under xvfb-run."
        )
    return pyvista


def _has_screen(pyvista: Any) -> bool:
    if pyvista is not None and pyvista.OFF_SCREEN:
        return False
    shown = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))
    return sys.platform != "linux" or shown


def _piece(f: fem.Function) -> _Piece:
    V, mesh = f.function_space, f.function_space.mesh
    owned = np.arange(geometry.cell_count(mesh), dtype=np.int32)
    values, element = f.x.array.reshape(-1, V.dofmap.bs), V.ufl_element()
    by_cell = element.is_quadrature or element.embedded_superdegree == 0
    if by_cell:
        values = values[V.dofmap.list[owned]].mean(axis=1)
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    if len(owned) == 0:
        return owned, owned, np.zeros((0, 3)), values[:0], by_cell
    grid = dolfinx.plot.vtk_mesh(mesh, mesh.topology.dim, owned) if by_cell else None
    cells, types, points = grid or dolfinx.plot.vtk_mesh(V, owned)
    if cells[0] == mesh.ufl_cell().num_vertices:
        # Lagrange cells of degree 1 are drawn many times faster as plain ones.
        types = np.full(len(types), _PLAIN_CELLS[mesh.topology.cell_name()], np.uint8)
    return cells, types, points, values, by_cell


def _grid(pyvista: Any, pieces: list[_Piece]) -> Any:
    # VTK works in single precision, so lengths are scaled to order 1.
    everything = np.vstack([piece[2] for piece in pieces])
    origin, size = everything.min(axis=0), np.ptp(everything, axis=0).max()
    grids = []
    for cells, types, points, values, by_cell in pieces:
        if len(types):
            grids.append(pyvista.UnstructuredGrid(cells, types, (points - origin) / size))
            (grids[-1].cell_data if by_cell else grids[-1].point_data)["values"] = values
            grids[-1].point_data["x"] = points[:, 0]
    return grids[0] if len(grids) == 1 else pyvista.merge(grids, merge_points=False)


def _graph(pyvista: Any, plotter: Any, grid: Any, title: str, log_scale: bool) -> None:
    x, values = np.asarray(grid.point_data["x"]), np.asarray(grid["values"])
    if "values" in grid.cell_data:
        ends = np.sort(x[grid.cells.reshape(grid.n_cells, -1)[:, 1:3]], axis=1)
        order = np.argsort(ends[:, 0])
        x, values = ends[order].ravel(), np.repeat(values[order], 2)
    order = np.argsort(x, kind="stable")
    chart = pyvista.Chart2D(x_label="x", y_label=title)
    chart.line(x[order], values[order], width=2.0)
    chart.y_axis.log_scale = log_scale
    plotter.add_chart(chart)


def _picture(
    plotter: Any,
    grid: Any,
    d: int,
    title: str,
    number: int,
    size: tuple[int, int],
    options: dict[str, Any],
) -> None:
    low, high = grid.get_data_range("values")
    if options["clim"] is None and min(-low, high) > 0.01 * max(-low, high):
        options["clim"] = -max(-low, high), max(-low, high)
    signed = options["clim"] is not None and options["clim"][0] < 0 < options["clim"][1]
    bar = {
        # PyVista shares one bar among the panels whose bars have one title.
        "title": " " * (number + 1),
        "n_labels": 3,
        "fmt": "%.3g",
        "label_font_size": 16,
        "position_x": 0.15,
        "position_y": 12 / size[1],
        "width": 0.7,
        "height": 50 / size[1],
    }
    defaults = {
        "cmap": "RdBu_r" if signed else "viridis",
        "lighting": False,
        "scalar_bar_args": bar,
    }
    x, y, z = np.array(grid.center) * (1 + 1e-6)
    shown = grid.slice_orthogonal(x=x, y=y, z=z) if d == 3 else grid
    plotter.add_mesh(shown, scalars="values", **(defaults | options))
    plotter.add_text(title, position="upper_edge", font_size=11)
    if d == 3:
        plotter.add_mesh(grid.outline(), color="black")
        plotter.view_vector((1.0, -1.6, 1.0))
        plotter.camera.zoom(0.9)
        return
    plotter.view_xy()
    plotter.enable_parallel_projection()
    _, width, _, height = grid.bounds[:4]
    pixel = max(width / (0.92 * size[0]), height / (size[1] - 130))
    plotter.camera.parallel_scale = pixel * size[1] / 2
    plotter.camera.SetWindowCenter(0, -30 / size[1])
