// Two nodes on one PostgreSQL database.

import { randomBytes } from "node:crypto";
import { Postgres } from "../../tests/interop/support/daemons.js";
import { Hallpass } from "./hallpass.js";

export const newMasterKey = () => ({ HALLPASS_MASTER_KEY: randomBytes(32).toString("base64") });

/** Runs `work` with a PostgreSQL that syncs its commits to disk. */
export async function withPostgres(work) {
  const cleanups = [];
  try {
    const postgres = await Postgres.start({ after: (cleanup) => cleanups.push(cleanup) });
    await postgres.query("ALTER SYSTEM SET fsync = on");
    await postgres.query("SELECT pg_reload_conf()");
    return await work(postgres);
  } finally {
    for (const cleanup of cleanups) await cleanup();
  }
}

export async function startCluster(database, masterKey = newMasterKey()) {
  const env = { HALLPASS_SERVER__DATABASE: database, ...masterKey };
  const first = await (await Hallpass.create("first node", env)).start();
  return [
    first,
    await (await Hallpass.create("second node", { ...env, HALLPASS_SERVER__ISSUER: first.origin })).start(),
  ];
}
