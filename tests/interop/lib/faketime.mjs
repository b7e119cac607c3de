// Moves a child process's wall clock by preloading libfaketime into it.
//
// The `faketime` command is not used. It would stand between the daemon and our signals, and it fails when an earlier
// process with the same id has left its semaphore behind.
import { existsSync, rmSync } from 'node:fs';
import { machine } from 'node:os';

/** Debian's place for the library comes first. `LIBFAKETIME` names the file on a system that has it in none of these. */
const FOLDERS = [`/usr/lib/${machine()}-linux-gnu`, '/usr/lib64', '/usr/lib', '/usr/local/lib'];

/** Returns the path of the library's build for programs with threads. */
function findLibrary() {
  const { LIBFAKETIME } = process.env;
  const paths = LIBFAKETIME ? [LIBFAKETIME] : FOLDERS.map((folder) => `${folder}/faketime/libfaketimeMT.so.1`);
  const library = paths.find(existsSync);
  if (!library) throw new Error(`install libfaketime, or set LIBFAKETIME to its path; it is not at ${paths.join(' or ')}`);
  return library;
}

/** Returns the variables with which a process adds the offset in `offsetFile` to its wall clock, at every reading. */
export const fakeClockVariables = (offsetFile) => ({
  LD_PRELOAD: findLibrary(),
  FAKETIME_TIMESTAMP_FILE: offsetFile,
  FAKETIME_NO_CACHE: '1',
  FAKETIME_DONT_FAKE_MONOTONIC: '1',
});

/**
 * Removes what libfaketime leaves in /dev/shm when `child` exits, if `env` gave it a fake clock.
 *
 * The library makes a semaphore and a block of shared memory for each process, named after the process id, and version
 * 0.9.10, which Debian 12 has, cannot be told not to. It does not remove them if the process is killed, or has executed
 * itself again, as the daemon does. Call this before adding other listeners for the exit, so that it runs first.
 */
export function cleanUpFakeClockOnExit(child, env) {
  if (!env.FAKETIME_TIMESTAMP_FILE) return;
  child.once('exit', () => {
    // The order matters. The library does without both if it finds an old semaphore, but exits if it finds only old memory.
    for (const name of ['faketime_shm', 'sem.faketime_sem']) rmSync(`/dev/shm/${name}_${child.pid}`, { force: true });
  });
}
