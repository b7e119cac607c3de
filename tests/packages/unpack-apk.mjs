// Unpacks a package for apk-tools 3, and fails on what apk would refuse or a MIPS router could not read.
// Usage: node unpack-apk.mjs PACKAGE FOLDER. Writes FOLDER/data and FOLDER/scripts, and prints name, version and arch.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inflateRawSync } from 'node:zlib';

const SCRIPTS = ['trigger', 'pre-install', 'post-install', 'pre-deinstall', 'post-deinstall', 'pre-upgrade', 'post-upgrade'];
const [METADATA, DATA] = [0, 2];

function readBlocks(file) {
  assert.equal(file.toString('latin1', 0, 4), 'ADBd');
  const plain = inflateRawSync(file.subarray(4));
  assert.equal(plain.toString('latin1', 0, 8), 'ADB.pckg');
  const blocks = [];
  let offset = 8;
  while (offset < plain.length) {
    const word = plain.readUInt32LE(offset);
    const size = word & 0x3fffffff;
    assert.ok(size >= 4, 'a block is shorter than its header');
    blocks.push({ type: word >>> 30, content: plain.subarray(offset + 4, offset + size) });
    offset += Math.ceil(size / 8) * 8;
  }
  assert.equal(offset, plain.length, 'the last block is cut short');
  return blocks;
}

/** Decodes the value whose tag is at `position`. An object becomes an array of its fields. */
function decode(metadata, position) {
  const tag = metadata.readUInt32LE(position);
  const value = tag & 0xfffffff;
  const number = (width) => {
    assert.equal(value % width, 0, 'a number is not aligned');
    return metadata.readUIntLE(value, width);
  };
  const blob = (width) => metadata.subarray(value + width, value + width + number(width));
  const slots = () => Array.from({ length: number(4) - 1 }, (_, index) => decode(metadata, value + 4 + 4 * index));
  const readers = {
    0x0: () => undefined,
    0x1: () => value,
    0x2: () => number(4),
    0x8: () => blob(1),
    0x9: () => blob(2),
    0xa: () => blob(4),
    0xd: slots,
    0xe: slots,
  };
  return readers[tag >>> 28]();
}

function applyAccess(path, [mode, user, group]) {
  assert.equal(`${user}:${group}`, 'root:root', path);
  chmodSync(path, mode);
}

const [packageFile, destination] = process.argv.slice(2);
const [first, ...blocks] = readBlocks(readFileSync(packageFile));
assert.equal(first.type, METADATA);
assert.equal(first.content.readUInt32LE(0), 0, 'the version of the format');
const [info, folders, scripts = []] = decode(first.content, 4);

let totalSize = 0;
for (const [folderIndex, [folderName = '', folderAccess, files = []]] of folders.entries()) {
  const folder = join(destination, 'data', `${folderName}`);
  // Only the root may lack a parent, since apk needs each folder to be listed before those in it.
  mkdirSync(folder, { recursive: folderIndex === 0 });
  applyAccess(folder, folderAccess);
  for (const [fileIndex, [name, access, size = 0, , hash]] of files.entries()) {
    const path = join(folder, `${name}`);
    let content = Buffer.alloc(0);
    if (size > 0) {
      const block = blocks.shift();
      const header = [block.type, block.content.readUInt32LE(0), block.content.readUInt32LE(4)];
      assert.deepEqual(header, [DATA, folderIndex + 1, fileIndex + 1], path);
      content = block.content.subarray(8);
    }
    assert.equal(content.length, size, path);
    assert.deepEqual(createHash('sha256').update(content).digest(), hash, path);
    writeFileSync(path, content);
    applyAccess(path, access);
    totalSize += size;
  }
}
assert.equal(blocks.length, 0, 'some data belongs to no file');

mkdirSync(join(destination, 'scripts'));
for (const [index, script] of scripts.entries()) {
  if (script) writeFileSync(join(destination, 'scripts', SCRIPTS[index]), script, { mode: 0o755 });
}

const [name, version, , , arch, , , , , , , installedSize] = info;
assert.equal(installedSize, totalSize);
console.log(`${name} ${version} ${arch}`);
