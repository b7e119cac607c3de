// Network namespaces that last as long as a test, and the cables between them.
//
// They have no names, and no link of theirs is ever in this machine's own namespace. So they reach only each other, and
// the kernel removes them with the last process inside.
import assert from 'node:assert/strict';
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';

import { until } from './support.mjs';

const PROBE = 'ip link add name one type veth peer name other && ip link add name switch type bridge';
/** The reason to skip a test that needs namespaces, or false. */
export const WITHOUT_NAMESPACES =
  spawnSync('unshare', ['--net', 'sh', '-c', PROBE]).status !== 0 &&
  'it needs root, iproute2, and a kernel with network namespaces, veth and bridges';

export class Namespace {
  #cables = 0;

  static async make(t) {
    // The holder ends when its standard input is closed, which also happens if this process is killed.
    const script = 'ip link set lo up && echo ready && exec cat';
    const holder = spawn('unshare', ['--net', 'sh', '-c', script], { stdio: ['pipe', 'pipe', 'inherit'] });
    t.after(() => holder.stdin.end());
    const [answer] = await Promise.race([once(holder.stdout, 'data'), once(holder, 'close')]);
    assert.equal(String(answer), 'ready\n', 'cannot make a network namespace');
    return Object.assign(new this(), { pid: holder.pid });
  }

  /** The words to put before a command to run it inside. The command keeps the process, so signals reach it. */
  get wrapper() {
    return ['nsenter', `--target=${this.pid}`, '--net'];
  }

  ip(words) {
    const [program, ...args] = [...this.wrapper, 'ip', ...words.split(' ')];
    execFileSync(program, args);
  }

  /** Lays a cable to another namespace, and returns its near and its far end. */
  cableTo(other) {
    const ends = [this, other].map((namespace) => new CableEnd(namespace, `eth${namespace.#cables++}`));
    this.ip(`link add name ${ends[0].name} type veth peer name ${ends[1].name} netns ${other.pid}`);
    ends.forEach((end) => end.up());
    return ends;
  }
}

/** A local network that passes multicast. */
export class Switch extends Namespace {
  static async make(t) {
    const made = await super.make(t);
    made.ip('link add name switch up type bridge mcast_snooping 0');
    return made;
  }

  /** Returns the end that is in `namespace`. */
  plugIn(namespace) {
    const [port, end] = this.cableTo(namespace);
    this.ip(`link set ${port.name} master switch`);
    return end;
  }
}

class CableEnd {
  constructor(namespace, name) {
    Object.assign(this, { namespace, name });
  }

  /** Gives it an IPv4 address on a network of 256, in place of any that it had. */
  assign(address) {
    if (this.address) this.namespace.ip(`address delete ${this.address}/24 dev ${this.name}`);
    this.namespace.ip(`address add ${address}/24 dev ${this.name}`);
    return Object.assign(this, { address });
  }

  up() {
    this.namespace.ip(`link set ${this.name} up`);
  }

  down() {
    this.namespace.ip(`link set ${this.name} down`);
  }

  /** How many octets have crossed, in both directions. */
  get octets() {
    const rows = readFileSync(`/proc/${this.namespace.pid}/net/dev`, 'utf8').split('\n');
    const [, ...counters] = rows.map((row) => row.trim().split(/[:\s]+/)).find(([name]) => name === this.name);
    return Number(counters[0]) + Number(counters[8]);
  }

  /** Waits until so many more octets have crossed. It looks often, so that a transfer is still under way then. */
  carried(octets) {
    const goal = this.octets + octets;
    return until('traffic on a cable', () => this.octets >= goal, 120, 2);
  }
}
