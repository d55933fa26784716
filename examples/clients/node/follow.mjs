// Follows a rig with no gap, from docs/wire.md alone, and prints a JSON line for each message.
//   npm install --no-package-lock
//   node follow.mjs DATA_DIR [PREFIX]
//   CAPRIG_KEY=me.key node follow.mjs tcp://host:7750 [PREFIX]
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { decode, encode } from "@msgpack/msgpack";
import { Request, Subscriber } from "zeromq";

const [rig, prefix = "result."] = process.argv.slice(2);
const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));
const endpoints = rig.startsWith("tcp://")
  ? { request: rig, key: process.env.CAPRIG_KEY && readJson(process.env.CAPRIG_KEY) }
  : readJson(join(rig, "endpoints.json"));
const { key } = endpoints;
const curve = key ? { curveServerKey: key.server, curvePublicKey: key.public, curveSecretKey: key.secret } : {};

const requests = new Request({ ...curve, receiveTimeout: 30_000, linger: 0 });
requests.connect(endpoints.request);

async function ask(op, fields) {
  await requests.send(encode({ v: 1, op, ...fields }));
  const reply = decode((await requests.receive())[0]);
  if (reply.code === "busy") return new Promise((resolve) => setTimeout(() => resolve(ask(op, fields)), 100));
  if (reply.error) throw new Error(reply.error);
  return reply;
}

const ARRAYS = { "<i2": Int16Array, "<u2": Uint16Array, "<i4": Int32Array, "<f4": Float32Array, "<f8": Float64Array };
const cursor = new Map();
const seen = (stream) => cursor.get(stream) ?? 0;
const follows = (stream) =>
  stream.startsWith(prefix) || (!stream.startsWith("raw.") && `${prefix}.`.startsWith(`${stream}.`));

function deliver(header, array) {
  if (header.seq) cursor.set(header.stream, header.last_seq ?? header.seq);
  if (!(header.topic ?? header.stream).startsWith(prefix)) return;
  if (header.type === "frame") {
    // The copy aligns the bytes. The first channel's samples, or the first image's first row, come first.
    const stored = new ARRAYS[header.dtype](new Uint8Array(array).buffer).subarray(0, header.shape.at(-1));
    const { scale, offset } = header.channels[0];
    header.values = Array.from(stored, (value) => value * scale + offset);
  }
  console.log(JSON.stringify(header));
}

async function catchUp(heads) {
  for (const [stream, head] of Object.entries(heads)) {
    while (follows(stream) && seen(stream) < head) {
      const reply = await ask("replay", { stream, after: seen(stream) });
      for (const [, header, array] of reply.messages) deliver(decode(header), array);
      cursor.set(stream, reply.last_seq);
    }
  }
}

const hello = await ask("hello");
const live = new Subscriber(curve);
live.subscribe("heads", prefix);
live.connect(endpoints.publish ?? rig.replace(/\d+$/, hello.publish_port));
await catchUp(hello.heads);

for await (const [, packed, array] of live) {
  const header = decode(packed);
  if (header.type === "heads") await catchUp(header.heads);
  else if (!header.seq || header.seq === seen(header.stream) + 1) deliver(header, array);
  else await catchUp({ [header.stream]: header.last_seq ?? header.seq });
}
