"""All other formats, through meshio. Workers do this, as its readers may loop for ever or end the
process, and h5py's library clashes with that of DOLFINx."""

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_fraclap._support.arrays import in_three_dimensions
from dolfinx_fraclap.meshes.files import contents
from dolfinx_fraclap.meshes.files.contents import Block, Contents, by_tag
from dolfinx_fraclap.meshes.files.text import are_whole, decoded

# By a part of meshio's name for a type of cell.
_SHAPES = {
    "vertex": contents.POINT,
    "line": contents.LINE,
    "curve": contents.LINE,
    "triangle": contents.TRIANGLE,
    "quad": contents.QUADRILATERAL,
    "pixel": contents.QUADRILATERAL,
    "tetra": contents.TETRAHEDRON,
    "hexahedron": contents.HEXAHEDRON,
    "wedge": contents.PRISM,
    "pyramid": contents.PYRAMID,
}
# The names of cell data that are tags, the likeliest first, and of those that never are.
_TAGS = (r"physical|CellEntityIds", r"tag|ref|mat|region|domain|marker|group|index|label", r"")
_NO_TAGS = re.compile(r"geometrical|^vtk|global|partition", re.IGNORECASE)


def read_with_meshio(path: Path, format_name: str | None) -> Contents:
    """The contents of a file, whose suffix tells its format unless that is named."""
    import meshio

    warnings.simplefilter("ignore")  # those of NumPy about meshio's own code
    known = meshio.extension_to_filetypes
    if not format_name and not path.name.lower().endswith(tuple(known)):
        raise ValueError(
            "its suffix is that of no known format. Convert it, to .msh, .xdmf or .vtu for one"
        )
    is_abaqus = path.suffix.lower() == ".inp"
    sections = _abaqus_sections(path) if is_abaqus else []
    with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
        try:
            mesh = meshio.read(path, format_name)
        except ImportError as error:
            raise ImportError(
                f"Reading {path} needs {error.name}. Install it with: pip install {error.name}"
            ) from None
        except (MemoryError, PermissionError):
            raise
        except (Exception, SystemExit) as error:
            reason = said.getvalue() if isinstance(error, SystemExit) else repr(error)
            raise ValueError(
                f"it is truncated or damaged, or of a kind that meshio lacks ({_line(reason)}). "
                "Export it again, or in another format"
            ) from None
    points = np.asarray(mesh.points, dtype=float)
    if points.ndim != 2 or points.shape[1] > 3:
        raise ValueError("it holds no points. Generate the mesh before you save it")
    if is_abaqus:
        _repair_abaqus_sets(mesh, sections)
    blocks = [_block(cells) for cells in mesh.cells]
    groups, names = _groups(mesh, blocks)
    notices = [f"meshio warns: {_line(text)}." for text in said.getvalue().split("Warning:")[1:4]]
    if is_abaqus and sections[-1][0] == "ELEMENT" and not sections[-1][2].endswith("\n"):
        notices.append("It ends within a line of elements, so it may be truncated.")
    return Contents(in_three_dimensions(points), blocks + groups, names, notices)


def _line(text: str) -> str:
    return " ".join(text.split())[:300].rstrip(".")


def _block(cells: Any) -> Block:
    name = cells.type.lower()
    shape = next((shape for part, shape in _SHAPES.items() if part in name), None)
    if name.startswith("polygon"):
        shape = {3: contents.TRIANGLE, 4: contents.QUADRILATERAL}.get(np.shape(cells.data)[-1])
    if shape is None:
        raise ValueError(f"it has {name} cells. Mesh the domain with triangles or tetrahedra")
    nodes = np.asarray(cells.data, dtype=np.int64)
    if not len(nodes):
        return Block(shape, nodes.reshape(0, shape.corners))
    if nodes.ndim != 2 or nodes.shape[1] < shape.corners:
        raise ValueError(f"its {name} cells lack corners. Export it again")
    return Block(shape, nodes[:, [0, 1, 3, 2]] if name == "pixel" else nodes)


def _groups(mesh: Any, blocks: list[Block]) -> tuple[list[Block], dict[tuple[int, int], str]]:
    """The members of each tag and set, and their names. Sets get the next free tags."""
    groups = [
        Block(block.shape, nodes, tag)
        for block, tags in zip(blocks, _tags(mesh), strict=False)
        for tag, nodes in by_tag(tags, block.nodes)
    ]
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if isinstance(value, list | np.ndarray) and np.shape(value) == (2,)
        if np.asarray(value).dtype.kind in "iu"
    }
    for tag, families in getattr(mesh, "cell_tags", {}).items():  # MED's
        names |= {(dim, int(tag)): name for dim in range(4) for name in families[:1]}
    first = 1 + max([0, *(group.group or 0 for group in groups)])
    for tag, (name, members) in enumerate(mesh.cell_sets.items(), start=first):
        for block, rows in zip(blocks, members, strict=False):
            if len(nodes := block.nodes[np.isin(np.arange(len(block.nodes)), rows)]):
                groups.append(Block(block.shape, nodes, tag))
                names[block.shape.dim, tag] = name
    return groups, names


def _tags(mesh: Any) -> list[Any]:
    """For each block, those of the likeliest cell data. Of unlikely names, only integers count."""
    for pattern in _TAGS:
        for name, parts in mesh.cell_data.items():
            if not re.search(pattern, name, re.IGNORECASE) or _NO_TAGS.search(name):
                continue
            values = np.concatenate([np.ravel(part) for part in parts] or [np.empty(0)])
            is_scalar = len(values) == sum(map(len, mesh.cells)) and values.dtype.kind in "iuf"
            if not is_scalar or (values.dtype.kind == "f" and not pattern):
                continue
            if are_whole(values, 2.0**31):
                return [np.ravel(part).astype(np.int64) for part in parts]
    return []


def _abaqus_sections(path: Path) -> list[tuple[str, str, str]]:
    """The keyword, the name of its set, and the data of each. Refuse what meshio would garble."""
    text = re.sub(r"(?m)^\*\*.*\n?", "", decoded(path.read_bytes()))
    sections = []
    for line, _, data in (section.partition("\n") for section in re.split(r"(?m)^\*", text)[1:]):
        name = re.search(r"(?i),\s*elset\s*=([^,]*)", line)
        sections.append((line.split(",")[0].strip().upper(), name[1].strip() if name else "", data))
    keywords = [keyword for keyword, *_ in sections]
    is_moved = any(keyword == "INSTANCE" and data.strip() for keyword, _, data in sections)
    if keywords.count("NODE") > 1 or keywords.count("INSTANCE") > 1 or is_moved:
        raise ValueError(
            "it has several lists of nodes, or instances that are moved or repeated, which meshio "
            "cannot join. Write it without parts and assemblies"
        )
    return sections


def _repair_abaqus_sets(mesh: Any, sections: list[tuple[str, str, str]]) -> None:
    """meshio misplaces the sets that *ELEMENT lines name, and those made of other sets."""
    names = [name for keyword, name, _ in sections if keyword == "ELEMENT"]
    if len(names) != len(mesh.cells):  # it includes another file
        return
    for name in filter(None, names):
        mesh.cell_sets[name] = [
            np.arange(len(cells) * (own == name))
            for own, cells in zip(names, mesh.cells, strict=True)
        ]
    for keyword, name, data in sections:
        if keyword == "ELSET" and not re.match(r"\s*\d+\b", data):
            parts = [mesh.cell_sets.get(part.strip()) for part in re.split(r"[,\n]", data)]
            by_block = zip(*filter(None, parts), strict=False)
            mesh.cell_sets[name] = [np.concatenate(rows) for rows in by_block]
