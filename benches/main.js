// Runs the parts that are named, prints their tables, and keeps them and the chart in target/bench.

import { writeFileSync } from "node:fs";
import { cpus, totalmem } from "node:os";
import { join } from "node:path";
import { access } from "./parts/access.js";
import { memory } from "./parts/memory.js";
import { peers } from "./parts/peers.js";
import { revocation } from "./parts/revocation.js";
import { scale } from "./parts/scale.js";
import { stdio } from "./parts/stdio.js";
import { OUTPUT, stopAll } from "./servers/process.js";

const PARTS = { peers, revocation, scale, access, stdio, memory };
const asked = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);
if (!asked.every((name) => Object.hasOwn(PARTS, name))) {
  console.error(`Name some of these parts, or none for all: ${Object.keys(PARTS).join(", ")}`);
  process.exit(2);
}

console.log(
  `${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}`,
);
for (const name of asked) {
  console.log(`\n## ${name}\n`);
  const { text, files } = await PARTS[name]();
  await stopAll();
  console.log(text);
  for (const [file, content] of Object.entries({ [`${name}.md`]: `${text}\n`, ...files })) {
    writeFileSync(join(OUTPUT, file), content);
  }
}
console.log(`\nThe tables and the chart are in ${OUTPUT}.`);
