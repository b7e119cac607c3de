// Making a running daemon's system calls fail or take long.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';

/** Injects `fault`, written as for strace's `inject`, such as `fsync:error=EIO`. Returns a function that removes it. */
export async function inject(t, gateway, fault) {
  const calls = ['-e', `trace=${fault.split(':')[0]}`, '-e', `inject=${fault}`];
  const tracer = spawn('strace', ['-f', '-o', '/dev/null', ...calls, '-p', gateway.process.pid]);
  const gone = once(tracer, 'exit');
  const heal = () => {
    tracer.kill();
    return gone;
  };
  t.after(heal);
  assert.match(`${await once(tracer.stderr, 'data')}`, /attached/);
  return heal;
}
