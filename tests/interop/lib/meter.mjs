// What the kernel says of a process, and the printing of figures, for the benchmarks.
import { readFileSync, readdirSync } from 'node:fs';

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

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Stands in for a test's context, so that what a benchmark starts ends with it. */
export const context = {
  after(cleanUp) {
    process.on('exit', cleanUp);
  },
};

export function report(figures, asJson) {
  if (asJson) console.log(JSON.stringify(figures));
  else for (const [name, value] of Object.entries(figures)) console.log(name.padEnd(34), value.toFixed(2).padStart(12));
  process.exit(0);
}
