// Reads a process's use of memory, CPU and disk from /proc, and prints a benchmark's figures.
import { readFileSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';

const proc = (child, file) => readFileSync(`/proc/${child.pid}/${file}`, 'utf8');
const field = (child, file, name) => Number(proc(child, file).match(new RegExp(`^${name}:\\s+(\\d+)`, 'm'))[1]);

export const rssMib = (child) => field(child, 'status', 'VmRSS') / 1024;
export const peakMib = (child) => field(child, 'status', 'VmHWM') / 1024;
export const writtenKib = (child) => field(child, 'io', 'write_bytes') / 1024;
export const descriptors = (child) => readdirSync(`/proc/${child.pid}/fd`).length;

export function cpuUs(child) {
  const [user, system] = proc(child, 'stat').split(') ')[1].split(' ').slice(11, 13);
  return (Number(user) + Number(system)) * 10_000;
}

export const folderMib = (folder) =>
  readdirSync(folder, { recursive: true })
    .map((name) => statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0)
    .reduce((sum, size) => sum + size / 2 ** 20, 0);

export const percentile = (values, percent) =>
  values.toSorted((a, b) => a - b)[Math.floor(((values.length - 1) * percent) / 100)];
export const median = (values) => percentile(values, 50);

/** The results of `work`, run so many times in turn. */
export async function repeat(times, work) {
  const results = [];
  while (results.length < times) results.push(await work(results.length));
  return results;
}

/** Stands in for a test's context, so that what a benchmark starts ends with it. */
export const context = { after: (cleanUp) => cleanUps.push(cleanUp) };
const cleanUps = [];
process.on('exit', () => cleanUps.forEach((cleanUp) => cleanUp()));

export function report(figures, asJson) {
  if (asJson) console.log(JSON.stringify(figures));
  else for (const [name, value] of Object.entries(figures)) console.log(name.padEnd(34), value.toFixed(2).padStart(12));
  process.exit(0);
}
