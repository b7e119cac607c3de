// Prints "ready", and then each mDNS packet that it hears on the interface with the given address, as a line of JSON.
// It sends nothing, and ends when its standard input is closed.
import dgram from 'node:dgram';

const socket = dgram.createSocket('udp4');
socket.on('message', (packet, { address }) => console.log(JSON.stringify({ from: address, hex: packet.toString('hex') })));
socket.bind(5353, () => {
  socket.addMembership('224.0.0.251', process.argv[2]);
  console.log('ready');
});
process.stdin.resume().on('end', () => socket.close());
