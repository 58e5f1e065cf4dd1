"""One small mesh, written in each format in all the ways that the format allows.

Each writer takes `choose`, which picks one of some options, and returns the file's bytes.
"""

import base64
import io
import lzma
import zlib

import numpy as np
from scipy.io import netcdf_file

# Three cubes in a row. The last is "clay" (2), the others "sand" (1), and x = 0 is "west" (7).
POINTS = np.array([(x, y, z) for z in (0, 0.25) for y in (-1.5, 1.0) for x in (0, 1, 2, 3.5)])
CELLS = np.add.outer(range(3), [0, 1, 5, 4, 8, 9, 13, 12])
WEST = np.array([0, 4, 12, 8])
TAGS = [1, 1, 2]


def labels_for(choose, count):
    """Numbers with gaps, and in any order."""
    return choose(np.arange(1, count + 1), 10**8 - 37 * np.arange(count))


def text(*values):
    return " ".join(map(str, np.concatenate([np.ravel(v).astype(object) for v in values])))


def gmsh(choose):
    new, order, parametric = choose(False, True), choose("", "<", ">"), choose(0, 1)
    labels, size = labels_for(choose, 16), choose(8, 4) if new else 8
    u, end = f"u{size}", b"\n" * bool(order)

    def row(*pairs):
        if not order:
            return text(*pairs[1::2]).encode() + b"\n"
        both = zip(pairs[::2], pairs[1::2], strict=True)
        return b"".join(np.array(values, order + kind).tobytes() for kind, values in both)

    # Each entity has a dimension, a group, a type of element and one element.
    entities = [(2, 7, 3, WEST), *((3, tag, 5, c) for tag, c in zip(TAGS, CELLS, strict=True))]
    sections = {
        "MeshFormat": f"{4.1 if new else 2.2} {int(bool(order))} {size}\n".encode()
        + (row("i4", 1) + end) * bool(order),
        **choose({}, {"Comments": b"$Nodes\nnone\n$EndNodes\n"}),
        "PhysicalNames": b'3\n2 7 "west"\n3 1 "sand"\n3 2 "clay"\n',
    }
    if new:
        sign = choose(1, -1)
        sections["Entities"] = row(u, [0, 0, 1, 3]) + b"".join(
            row("i4", k, "f8", [0.0] * 6, u, 1, "i4", sign * tag, u, 0)
            for k, (_, tag, _, _) in enumerate(entities, 1)
        )
        points = np.pad(POINTS, [(0, 0), (0, 3 * parametric)])
        head = row(u, [1, 16, labels.min(), labels.max()], "i4", [3, 2, parametric], u, 16)
        sections["Nodes"] = head + row(u, labels) + row("f8", points) + end
        sections["Elements"] = row(u, [4, 4, 1, 4]) + b"".join(
            row("i4", [d, k, kind], u, [1, k, *labels[nodes]])
            for k, (d, _, kind, nodes) in enumerate(entities, 1)
        )
    else:
        extra = ("i4", [2, 1], "f8", [0.5, 0.5]) * parametric
        nodes = (row("i4", n, "f8", x, *extra) for n, x in zip(labels, POINTS, strict=True))
        sections["Parametric" * parametric + "Nodes"] = b"16\n" + b"".join(nodes) + end
        more, sections["Elements"] = choose([], [9], [9, 1, 2]), b"4\n"
        for k, (_, tag, kind, nodes) in enumerate(entities, 1):
            head = [kind, 1, 1 + len(more), k] if order else [k, kind, 1 + len(more)]
            sections["Elements"] += row("i4", [*head, tag, *more, *labels[nodes]])
    sections["Elements"] += end
    content = b"".join(f"${k}\n".encode() + v + f"$End{k}\n".encode() for k, v in sections.items())
    return content if order else saved(choose, content.decode())


def saved(choose, content):
    return content.replace("\n", choose("\n", "\r\n")).encode(
        choose("utf-8", "utf-8-sig", "utf-16")
    )


def abaqus(choose):
    labels, comma, case = labels_for(choose, 16), choose(",", " , "), choose(str.upper, str.title)
    shift, real = choose(0.0, 8.0), choose(str, lambda x: f"{x:E}".replace("E", "D"))

    def key(name, *options):
        return choose(", ", ",\n", ",").join([case(f"*{name}"), *options])

    def row(*values):
        return comma.join(map(str, values))

    lines = [key("part", "name=P"), key("node")]
    for n, x in zip(labels, POINTS - shift, strict=True):
        lines += [row(n, *map(real, x.tolist()))] + ["** a node"] * choose(0, 0, 1)
    lines += [key("element", "TYPE=" + choose("C3D8", "c3d8r", "DC3D8", "C3D8PH"))]
    for n, cell in zip((10, 20, 30), labels[CELLS], strict=True):
        lines += choose([row(n, *cell)], [row(n, *cell[:3], ""), "**", row(*cell[3:])])
    lines += choose(
        [key("elset", "elset=sand"), row(10, 20, "")],
        [key("elset", 'elset="sand"', "generate"), row(10, 20, 10)],
        [key("elset", "elset=sand"), "10", key("elset", "ELSET=SAND"), "20"],
    )
    lines += [key("elset", "elset=clay"), "30", key("end part"), key("assembly", "name=A")]
    lines += [key("instance", "name=I", "part=p"), row(*[shift] * 3), key("end instance")]
    lines += choose(
        [key("nset", "nset=west", "instance=I"), row(*labels[WEST])],
        [key("nset", "nset=west"), row(*(f"I.{n}" for n in labels[WEST]))],
        [key("surface", "name=west"), row("i.10", "S6")],
    )
    return saved(choose, "\n".join([*lines, key("end assembly"), ""]))


def vtk_cells(choose):
    """Types, nodes and tags."""
    number, order = choose((12, range(8)), (11, [0, 1, 3, 2, 4, 5, 7, 6]), (72, range(8)))
    return [9, number, number, number], [WEST, *CELLS[:, order]], [7, *TAGS]


def vtk_legacy(choose):
    binary, new, case = choose(False, True), choose(False, True), choose(str.upper, str.lower)
    types, cells, tags = vtk_cells(choose)

    def part(heading, values=None, kind="i4"):
        data = np.array(values, ">" + kind).tobytes() if binary else text(values).encode()
        return f"{heading}\n".encode() + data + b"\n"

    name, kind = choose(("float", "f4"), ("double", "f8"))
    title, form = choose("", "a title"), "BINARY" if binary else "ASCII"
    content = f"# vtk DataFile Version {5.1 if new else 3.0}\n{title}\n{form}\n".encode()
    content += case("dataset unstructured_grid\n").encode()
    content += part(f"{case('points')} 16 {name}", POINTS, kind)
    content += choose(b"", b"METADATA\nINFORMATION 0\n\n")
    if new:
        content += part("CELLS 5 28\nOFFSETS vtktypeint64", [0, 4, 12, 20, 28], "i8")
        content += part("CONNECTIVITY vtktypeint32", np.concatenate(cells))
    else:
        content += part("CELLS 4 32", [n for cell in cells for n in (len(cell), *cell)])
    content += part("CELL_TYPES 4", types) + part("POINT_DATA 16\nVECTORS v double", POINTS, "f8")
    content += part("CELL_DATA 4\nSCALARS stage int\nLOOKUP_TABLE default", [3, 3, 4, 4])
    heading = choose("FIELD f 1\nzone 1 4 int", "SCALARS my%20tags int 1\nLOOKUP_TABLE default")
    content += part(heading, tags)
    return content if binary else saved(choose, content.decode())


def vtk_xml(choose):
    form, order, bits = choose("ascii", "binary", "base64", "raw"), choose("<", ">"), choose(32, 64)
    packer, pack = choose(("", None), ("ZLib", zlib.compress), ("LZMA", lzma.compress))
    (types, cells, tags), appended = vtk_cells(choose), []

    def array(name, kind, values, more=""):
        tag = f'<DataArray Name="{name}" type="{kind}" {more} format='
        if form == "ascii":
            return f'{tag}"ascii">\n{text(values)}\n</DataArray>'
        data = np.array(values, np.dtype(kind.lower()).newbyteorder(order)).tobytes()
        sizes = [len(data)]
        if pack:
            blocks = [pack(data[i : i + 200]) for i in range(0, len(data), 200)]
            sizes, data = [len(blocks), 200, len(data) % 200, *map(len, blocks)], b"".join(blocks)
        parts = [np.array(sizes, f"{order}u{bits // 8}").tobytes(), data]
        if form != "raw":
            parts = map(base64.b64encode, parts if pack else choose(parts, [b"".join(parts)]))
        if form == "binary":
            return f'{tag}"binary">\n{b"".join(parts).decode()}\n</DataArray>'
        appended.append(b"".join(parts))
        return f'{tag}"appended" offset="{sum(map(len, appended[:-1]))}"/>'

    content = f"""<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" byte_order="{"Big" if order == ">" else "Little"}Endian"
 header_type="UInt{bits}" {f'compressor="vtk{packer}DataCompressor"' * bool(pack)}>
<UnstructuredGrid><Piece NumberOfPoints="16" NumberOfCells="4">
<CellData>{array("MaterialIDs", choose("Int32", "Float64", "UInt8"), tags)}</CellData>
<Points>{array("x", choose("Float32", "Float64"), POINTS, 'NumberOfComponents="3"')}</Points>
<Cells>{array("connectivity", choose("Int32", "Int64"), np.concatenate(cells))}
{array("offsets", "Int64", [4, 12, 20, 28])}{array("types", "UInt8", types)}</Cells>
</Piece></UnstructuredGrid>""".encode()
    if appended:
        content += f'<AppendedData encoding="{form}">\n _'.encode() + b"".join(appended)
        content += b"\n</AppendedData>"
    return content + b"</VTKFile>"


def netcdf(arrays, elements, version=1):
    """An Exodus file. `elements` names those of connect1, connect2 and so on."""
    with netcdf_file(buffer := io.BytesIO(), "w", version=version) as file:
        for name, values in arrays.items():
            if name.endswith("_names"):
                values = np.array(values, "S33").view("S1").reshape(-1, 33)
            kind = {"f": "d", "i": "i", "S": "c"}[np.asarray(values).dtype.kind]
            axes = [f"{name}{i}" for i in range(np.ndim(values))]
            for axis, size in zip(axes, np.shape(values), strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, kind, axes)[:] = values
        for i, name in enumerate(elements, 1):
            file.variables[f"connect{i}"].elem_type = name
        file.flush()
        return buffer.getvalue()


def exodus(choose):
    arrays = choose({"coord": POINTS.T}, {f"coord{x}": POINTS[:, i] for i, x in enumerate("xyz")})
    arrays |= {"eb_prop1": [1, 2], "connect1": CELLS[:2] + 1, "connect2": CELLS[2:] + 1}
    arrays |= choose({}, {"eb_names": ["sand", "clay"], "elem_num_map": [30, 20, 10]})
    arrays |= choose(
        {"ss_prop1": [7], "elem_ss1": [1], "side_ss1": [4]},
        {"ns_prop1": [7, 8], "node_ns1": WEST + 1},
    )
    return netcdf(arrays, [choose("HEX", "hex8", "HEXAHEDRON") for _ in "12"], choose(1, 2))


WRITERS = {".msh": gmsh, ".inp": abaqus, ".vtk": vtk_legacy, ".vtu": vtk_xml, ".exo": exodus}
