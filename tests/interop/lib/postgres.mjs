// A throwaway PostgreSQL on loopback, from Debian's postgresql package, and the gateway processes that share it.
import assert from 'node:assert/strict';
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

import { configureRelay, startRelay } from './network.mjs';
import { freePort, isListening, until } from './support.mjs';

export { playHome } from './network.mjs';

const VERSIONS = '/usr/lib/postgresql';

function program(name) {
  const versions = existsSync(VERSIONS) ? readdirSync(VERSIONS).sort((a, b) => b - a) : [];
  const newest = versions.find((version) => existsSync(join(VERSIONS, version, 'bin/postgres')));
  assert.ok(newest, 'install the postgresql package');
  return join(VERSIONS, newest, 'bin', name);
}

/** PostgreSQL and PgBouncer refuse to run as root. */
function unprivileged() {
  if (process.getuid() !== 0) return {};
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'nobody'])));
  return { uid, gid };
}

/** A server with a port, and a folder that only its user can enter. */
class Server {
  log = '';

  /** Without a test in `t`, the caller must call remove(). */
  static async create(t, password) {
    const server = new this();
    const [dir, user] = [mkdtempSync(join(tmpdir(), 'awalad-postgres-')), unprivileged()];
    t?.after(() => server.remove());
    if (user.uid) chownSync(dir, user.uid, user.gid);
    return Object.assign(server, { dir, user, password, port: await freePort() });
  }

  /** Leads to the database as its owner, who is no superuser. */
  get url() {
    return this.urlWith();
  }

  urlWith({ password = this.password, ports = [this.port], query = 'sslmode=disable' } = {}) {
    return `postgres://awalad:${encodeURIComponent(password)}@${ports.map((port) => `127.0.0.1:${port}`)}/awalad?${query}`;
  }

  write(name, content) {
    const file = join(this.dir, name);
    writeFileSync(file, content, { mode: 0o600 });
    if (this.user.uid) chownSync(file, this.user.uid, this.user.gid);
    return file;
  }

  async launch(file, args, isReady) {
    this.process = spawn(file, args, { ...this.user, cwd: this.dir, env: {} });
    this.exited = once(this.process, 'exit');
    this.process.stderr.on('data', (text) => (this.log = (this.log + text).slice(-10_000)));
    const probe = () => {
      assert.equal(this.process.exitCode, null, `${file} exited:\n${this.log}`);
      return isReady();
    };
    await until(file, probe, 120, 100);
  }

  /** By default as in a crash: PostgreSQL keeps what was committed, and recovers at its next start. SIGINT shuts it down. */
  async stop(signal = 'SIGQUIT') {
    this.process?.kill(signal);
    await this.exited;
  }

  async remove() {
    await this.stop();
    rmSync(this.dir, { recursive: true, force: true });
    if (process.env.SHOW_LOG) console.log(this.log);
  }
}

export class Postgres extends Server {
  /** Starts a server with an empty database. `settings` are those of postgresql.conf, and `tls` has a `cert` and a `key`. */
  static async start(t, { password = 'password', settings = {}, tls } = {}) {
    const postgres = await Postgres.create(t, password);
    postgres.settings = { ...settings };
    if (tls) {
      const [certificate, key] = [postgres.write('cert.pem', tls.cert), postgres.write('key.pem', tls.key)];
      Object.assign(postgres.settings, { ssl: 'on', ssl_cert_file: certificate, ssl_key_file: key });
    }
    const logins = ['--username=postgres', '--auth-local=trust', '--auth-host=scram-sha-256'];
    await postgres.#run('initdb', ['--pgdata=data', '--no-sync', '--locale=C', '--encoding=UTF8', ...logins]);
    await postgres.start();
    await postgres.psql(`CREATE ROLE awalad LOGIN PASSWORD $$${password}$$`, 'postgres');
    await postgres.psql('CREATE DATABASE awalad OWNER awalad', 'postgres');
    return postgres;
  }

  /** Starts the server again, with whatever is in `settings` by now. */
  start() {
    const settings = { listen_addresses: '127.0.0.1', port: this.port, unix_socket_directories: this.dir, ...this.settings };
    const args = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
    const isReady = () => this.#run('pg_isready', ['--dbname=postgres']).catch(() => false);
    return this.launch(program('postgres'), ['-D', 'data', ...args], isReady);
  }

  /** Runs a statement as the superuser, and returns its rows as lines, with `|` between the columns. */
  async psql(statement, database = 'awalad') {
    const args = ['--no-psqlrc', '--no-align', '--tuples-only', `--dbname=${database}`, `--command=${statement}`];
    return (await this.#run('psql', args)).stdout.trim();
  }

  /** Starts a copy of this server, without which this one confirms no commit from then on. */
  async startSynchronousStandby(t) {
    const standby = await Postgres.create(t, this.password);
    standby.settings = { ...this.settings };
    const data = join(standby.dir, 'data');
    await this.#run('pg_basebackup', [`--pgdata=${data}`, '--write-recovery-conf', '--checkpoint=fast', '--no-sync']);
    await standby.start();
    await this.psql("ALTER SYSTEM SET synchronous_standby_names = '*'");
    await this.psql('SELECT pg_reload_conf()');
    await until('the standby', async () => (await this.psql('SELECT sync_state FROM pg_stat_replication')) === 'sync');
    return standby;
  }

  async promote() {
    assert.equal(await this.psql('SELECT pg_promote(true, 120)'), 't');
  }

  #run(name, args) {
    const env = { PGHOST: this.dir, PGPORT: this.port, PGUSER: 'postgres' };
    return promisify(execFile)(program(name), args, { ...this.user, cwd: this.dir, env });
  }
}

/** A pooler in transaction mode, from Debian's pgbouncer package. It stands in for `postgres` wherever a URL is wanted. */
export class PgBouncer extends Server {
  static async start(t, postgres) {
    assert.ok(existsSync('/usr/sbin/pgbouncer'), 'install the pgbouncer package');
    const pooler = await PgBouncer.create(t, postgres.password);
    const settings = `
      [databases]
      awalad = host=127.0.0.1 port=${postgres.port}
      [pgbouncer]
      listen_addr = 127.0.0.1
      listen_port = ${pooler.port}
      unix_socket_dir =
      auth_type = scram-sha-256
      auth_file = ${pooler.write('users.txt', `"awalad" "${postgres.password}"\n`)}
      pool_mode = transaction
      server_round_robin = 1
    `;
    await pooler.launch('/usr/sbin/pgbouncer', [pooler.write('pgbouncer.ini', settings)], () => isListening(pooler.port));
    return pooler;
  }
}

const optionsFor = (postgres, settings, options) => ({ ...options, settings: { 'storage.url': postgres.url, ...settings } });

/** One more process of the Internet gateway that lives in `postgres`. `options` are those of configureRelay(). */
export const startProcess = (t, postgres, settings, options) => startRelay(t, optionsFor(postgres, settings, options));
export const configureProcess = (t, postgres, settings, options) => configureRelay(t, optionsFor(postgres, settings, options));

/** A new database, and two processes that start on it together. */
export async function startCluster(t, settings) {
  const postgres = await Postgres.start(t);
  const [one, two] = await Promise.all([1, 2].map(() => startProcess(t, postgres, settings)));
  return { postgres, one, two };
}

/** The same registered node, talking to another process. */
export const at = (gateway, node) => Object.assign(node.clone(), { gateway, client: gateway.client() });
