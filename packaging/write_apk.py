"""Writes a folder as an unsigned package for apk-tools 3, which Debian 12 does not have.

The format is that of apk-v3(5), with the field numbers and the framing that apk-tools 3.0 reads.
A package is a block of metadata, and then a block for each file's content, all deflated together.
Every number in it is little-endian, whatever the architecture.
"""

import argparse
import hashlib
import os
import stat
import struct
import time
import zlib
from pathlib import Path
from typing import TypeAlias

# An object maps field numbers to values. The numbers start at 1.
Value: TypeAlias = int | bytes | str | list["Value"] | dict[int, "Value"]

# A value is known by a 32-bit tag: one of these types, and 28 bits of integer or of offset.
SMALL_INTEGER, INTEGER_32, BLOB_32, ARRAY, OBJECT = 0x1, 0x2, 0xA, 0xD, 0xE
METADATA_BLOCK, DATA_BLOCK = 0, 2

PACKAGE_INFO, PACKAGE_FOLDERS, PACKAGE_SCRIPTS = 1, 2, 3
INFO_TEXTS = {"name": 1, "version": 2, "description": 4, "arch": 5, "license": 6, "maintainer": 8}
INFO_INSTALLED_SIZE = 12
FOLDER_PATH, FOLDER_ACCESS, FOLDER_FILES = 1, 2, 3
FILE_NAME, FILE_ACCESS, FILE_SIZE, FILE_TIME, FILE_HASH = 1, 2, 3, 4, 5
ACCESS_MODE, ACCESS_USER, ACCESS_GROUP = 1, 2, 3
POST_INSTALL, PRE_DEINSTALL, POST_UPGRADE = 3, 4, 7


def words(*numbers: int) -> bytes:
    return struct.pack(f"<{len(numbers)}I", *numbers)


def encode(root: Value) -> bytes:
    # Four bytes of format version, which is 0, and four that will hold the root's tag.
    encoded = bytearray(8)

    def append(kind: int, content: bytes) -> int:
        # apk reads whole words in place, and MIPS cannot do so at other offsets.
        encoded.extend(bytes(-len(encoded) % 4))
        offset = len(encoded)
        encoded.extend(content)
        return kind << 28 | offset

    def tag(value: Value) -> int:
        if isinstance(value, int):
            fits_in_tag = value < 1 << 28
            return SMALL_INTEGER << 28 | value if fits_in_tag else append(INTEGER_32, words(value))
        if isinstance(value, str):
            return tag(value.encode())
        if isinstance(value, bytes):
            return append(BLOB_32, words(len(value)) + value)
        if isinstance(value, list):
            kind, slots = ARRAY, [tag(item) for item in value]
        else:
            fields = range(1, max(value) + 1)
            kind, slots = OBJECT, [tag(value[field]) if field in value else 0 for field in fields]
        # The count of slots takes the first slot, and includes it.
        return append(kind, words(len(slots) + 1, *slots))

    encoded[4:8] = words(tag(root))
    return bytes(encoded)


def block(kind: int, content: bytes) -> bytes:
    """The size includes the word that holds it, but not the padding to a multiple of 8 bytes."""
    size = 4 + len(content)
    return words(kind << 30 | size) + content + bytes(-size % 8)


def access(path: Path) -> Value:
    mode = path.lstat().st_mode
    if not stat.S_ISREG(mode) and not stat.S_ISDIR(mode):
        raise SystemExit(f"{path}: only files and folders can be packaged")
    return {ACCESS_MODE: stat.S_IMODE(mode), ACCESS_USER: "root", ACCESS_GROUP: "root"}


def package(root: Path, info: dict[int, Value], script: bytes, timestamp: int) -> bytes:
    folders: list[Value] = []
    data_blocks = []
    installed_size = 0
    # Sorted as text, which is apk's own order, and puts each folder before those inside it.
    paths = sorted((path for path in [root, *root.rglob("*")] if path.is_dir()), key=str)
    for folder_number, folder in enumerate(paths, 1):
        files: list[Value] = []
        for file in sorted(path for path in folder.iterdir() if not path.is_dir()):
            content = file.read_bytes()
            installed_size += len(content)
            files.append(
                {
                    FILE_NAME: file.name,
                    FILE_ACCESS: access(file),
                    FILE_SIZE: len(content),
                    FILE_TIME: timestamp,
                    FILE_HASH: hashlib.sha256(content).digest(),
                }
            )
            # apk refuses a block for an empty file.
            if content:
                data_blocks.append(block(DATA_BLOCK, words(folder_number, len(files)) + content))
        name = "/".join(folder.relative_to(root).parts)
        folders.append({FOLDER_PATH: name, FOLDER_ACCESS: access(folder), FOLDER_FILES: files})

    metadata: Value = {
        PACKAGE_INFO: {**info, INFO_INSTALLED_SIZE: installed_size},
        PACKAGE_FOLDERS: folders,
        PACKAGE_SCRIPTS: {POST_INSTALL: script, PRE_DEINSTALL: script, POST_UPGRADE: script},
    }
    plain = b"".join([b"ADB.pckg", block(METADATA_BLOCK, encode(metadata)), *data_blocks])
    # Deflate, with no header of its own. OpenWrt builds apk without the alternative, zstd.
    deflater = zlib.compressobj(level=9, wbits=-15)
    return b"ADBd" + deflater.compress(plain) + deflater.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="the folder that stands for /")
    parser.add_argument("output", type=Path)
    parser.add_argument(
        "--script",
        type=Path,
        required=True,
        help="run after an installation, after an upgrade and before a removal",
    )
    for name in INFO_TEXTS:
        parser.add_argument(f"--{name}", required=True)
    options = parser.parse_args()

    info = {field: getattr(options, name) for name, field in INFO_TEXTS.items()}
    timestamp = int(os.environ.get("SOURCE_DATE_EPOCH") or time.time())
    options.output.write_bytes(package(options.root, info, options.script.read_bytes(), timestamp))


if __name__ == "__main__":
    main()
