// Throwaway certificate authorities, for the stand-ins and for daemons that other daemons connect to.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { hostName } from './loopback.mjs';
import { scratchDir } from './support.mjs';

/** A CA, and a server certificate from it. Both outlast any clock that a test sets. */
export function makeTls(names = `DNS:localhost,IP:127.0.0.1,DNS:${hostName('*')}`) {
  const dir = scratchDir();
  const request = (args) => {
    const all = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650 ${args}`;
    execFileSync('openssl', all.split(' '), { cwd: dir, stdio: 'pipe' });
  };
  request('-subj /CN=test-ca -keyout ca.key -out ca.pem');
  request(
    '-subj /CN=test-server -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key ' +
      `-addext basicConstraints=critical,CA:FALSE -addext subjectAltName=${names}`,
  );
  const [caFile, certFile, keyFile] = ['ca.pem', 'cert.pem', 'key.pem'].map((name) => join(dir, name));
  return { caFile, certFile, keyFile, cert: readFileSync(certFile), key: readFileSync(keyFile) };
}

/** What every server presents and every daemon trusts, unless a test says otherwise. */
export const TLS = makeTls();
