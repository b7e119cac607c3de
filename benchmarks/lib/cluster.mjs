// An Internet gateway on a throwaway PostgreSQL with its default settings, its homes, and what both spend.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readFileSync, readlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';

import { endpointOf } from '../../tests/interop/lib/network.mjs';
import { Postgres, startProcess } from '../../tests/interop/lib/postgres.mjs';
import { Press, cheapNodes } from '../../tests/interop/lib/press.mjs';
import { until } from '../../tests/interop/lib/support.mjs';
import { cpuUs, repeat } from './meter.mjs';

const nodes = cheapNodes();
const nextNode = async () => (await nodes.next()).value;
const sum = (values) => values.reduce((total, value) => total + value, 0);

export class Cluster {
  processes = [];

  static async start(t, settings) {
    const cluster = Object.assign(new Cluster(), { t, postgres: await Postgres.start(t) });
    cluster.settings = { 'limits.registrations_per_minute': 100_000, ...settings };
    const flags = ['--no-psqlrc', '--quiet', '--no-align', '--tuples-only', '--set=ON_ERROR_STOP=1'];
    cluster.psql = spawn(cluster.program('psql'), [...flags, cluster.postgres.url], { env: {}, stdio: ['pipe', 'pipe', 'inherit'] });
    cluster.lines = createInterface(cluster.psql.stdout)[Symbol.asyncIterator]();
    t.after(() => cluster.psql.kill());
    await cluster.addProcess();
    return cluster;
  }

  /** The path of a client program that came with the server. */
  program(name) {
    return join(dirname(readlinkSync(`/proc/${this.postgres.process.pid}/exe`)), name);
  }

  async addProcess() {
    const gateway = await startProcess(this.t, this.postgres, this.settings);
    this.processes.push(gateway);
    return gateway;
  }

  async removeProcess() {
    assert.equal(await this.processes.pop().stop(), 0);
  }

  /** Registers homes. Each has a `press` that makes a stranger's parcels for an app of it, with 1 KiB of payload. */
  addHomes(count) {
    const [gateway] = this.processes;
    return repeat(count, async () => {
      const node = await (await nextNode()).register(gateway);
      const route = await (await endpointOf(node)).authorize(await nextNode());
      return { node, press: await Press.of(route.to({ internetAddress: gateway.address }), randomBytes(1024)) };
    });
  }

  /** Returns the numbers that the statements select. One session serves every call in turn, since a login is costly. */
  async sql(statements) {
    this.psql.stdin.write(`${statements};\n\\echo done\n`);
    for (const numbers = []; ; ) {
      const { value: line } = await this.lines.next();
      assert.notEqual(line, undefined, `psql failed at: ${statements}`);
      if (line === 'done') return numbers;
      numbers.push(...line.split('|').map(Number));
    }
  }

  /** Acknowledgements get no answer, so this is also how their effect is awaited. */
  untilQueued(parcels) {
    const isReached = async () => (await this.sql('SELECT coalesce(sum(parcels), 0) FROM totals'))[0] === parcels;
    return until(`${parcels} queued parcels`, isReached, 300);
  }

  /** Of the server and all its processes, including those that have ended. */
  #postgresCpuUs() {
    const { pid } = this.postgres.process;
    const ended = () => sum(readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(13, 15).map(Number));
    for (;;) {
      const ticks = ended();
      const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
      try {
        const running = sum([pid, ...children].map((pid) => cpuUs({ pid })));
        if (ended() === ticks) return running + ticks * 10_000;
      } catch (error) {
        if (!['ENOENT', 'ESRCH'].includes(error.code)) throw error;
      }
    }
  }

  async #spent() {
    const [wal] = await this.sql("SELECT pg_current_wal_insert_lsn() - '0/0'");
    const gateway = sum(this.processes.map(({ process }) => cpuUs(process)));
    return { wall_us: performance.now() * 1000, gateway_cpu_us: gateway, postgres_cpu_us: this.#postgresCpuUs(), wal_bytes: wal };
  }

  /** What `work` costs for each of its `count` parcels. */
  async measure(count, work) {
    const before = await this.#spent();
    await work();
    return Object.fromEntries(Object.entries(await this.#spent()).map(([name, now]) => [name, (now - before[name]) / count]));
  }
}
