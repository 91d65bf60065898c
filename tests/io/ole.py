"""A writer of OLE compound files, which olefile can only read, and Zeiss's streams in one."""

import struct

import numpy as np

SECTOR, SMALL, END, NONE = 512, 64, 0xFFFFFFFE, 0xFFFFFFFF


def write_ole(path, streams, seed=None):
    """`streams` maps names such as `A/B` to arrays. With a `seed`, sectors are shuffled."""
    entries = [{"name": "Root Entry", "kind": 5, "kids": {}}]
    small, small_next, chains = b"", [], []
    for name, array in streams.items():
        parent = entries[0]
        for part in name.split("/"):
            if part not in parent["kids"]:
                parent["kids"][part] = len(entries)
                entries.append({"name": part, "kind": 1, "kids": {}})
            parent = entries[parent["kids"][part]]
        content = np.asarray(array).tobytes()
        parent |= {"kind": 2, "size": len(content), "start": len(small_next)}
        if len(content) >= 4096:
            chains.append((parent, content))
        else:
            count = -(-len(content) // SMALL)
            small_next += [*range(len(small_next) + 1, len(small_next) + count), END]
            small += content.ljust(count * SMALL, b"\0")
    entries[0]["size"], table, directory = len(small), {}, {}
    chains += [(entries[0], small), (table, np.array(small_next, "<u4").tobytes())]
    chains.append((directory, bytes(128 * len(entries))))

    counts = [-(-len(content) // SECTOR) for _, content in chains]
    tables = sum(counts) // 127 + 1
    places = tables + np.arange(sum(counts))
    if seed is not None:
        np.random.default_rng(seed).shuffle(places[len(places) // 4 :])
    owned = np.split(places, np.cumsum(counts)[:-1])
    following = np.full(128 * tables, NONE, "<u4")
    following[:tables] = 0xFFFFFFFD
    for (owner, _), own in zip(chains, owned, strict=True):
        owner["start"], following[own] = own[0], [*own[1:], END]
    chains[-1] = (directory, _directory(entries))
    sectors = np.zeros((tables + len(places), SECTOR), np.uint8)
    sectors[:tables] = following.view(np.uint8).reshape(tables, SECTOR)
    for (_, content), own in zip(chains, owned, strict=True):
        padded = content.ljust(len(own) * SECTOR, b"\0")
        sectors[own] = np.frombuffer(padded, np.uint8).reshape(-1, SECTOR)
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 62, 3, 0xFFFE, 9, 6)
    header += struct.pack(
        "<9I", 0, tables, directory["start"], 0, 4096, table["start"], counts[-2], END, 0
    )
    header += struct.pack("<109I", *range(tables), *[NONE] * (109 - tables))
    path.write_bytes(header + sectors.tobytes())
    return path


def _directory(entries):
    """Each storage's members form a chain of right siblings."""
    for entry in entries:
        kids = list(entry["kids"].values())
        entry["child"] = kids[0] if kids else NONE
        for kid, sibling in zip(kids, [*kids[1:], NONE], strict=False):
            entries[kid]["right"] = sibling
    return b"".join(
        struct.pack(
            "<64sHBB3I36xIQ",
            *(each["name"].encode("utf-16-le"), 2 * len(each["name"]) + 2, each["kind"], 1),
            *(
                NONE,
                each.get("right", NONE),
                each["child"],
                each.get("start", 0),
                each.get("size", 0),
            ),
        )
        for each in entries
    )


def xradia_streams(pictures, microns):
    """`pictures` have their top row first; Zeiss stores the bottom one first."""
    count, height, width = pictures.shape
    facts = {"ImageWidth": width, "ImageHeight": height, "NoOfImages": count, "ImagesTaken": count}
    facts["DataType"] = {"uint8": 3, "int16": 4, "uint16": 5, "float32": 10}[pictures.dtype.name]
    streams = {f"ImageInfo/{name}": np.int32(value) for name, value in facts.items()}
    streams["ImageInfo/PixelSize"] = np.float32(microns)
    return streams | {
        f"ImageData{n // 100 + 1}/Image{n + 1}": p[::-1] for n, p in enumerate(pictures)
    }
