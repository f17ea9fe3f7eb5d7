import { dirname, join, resolve } from "node:path";

export const inSuite = (...parts) => resolve(import.meta.dirname, "..", ...parts);

export const HALLPASS = resolve(process.env.HALLPASS_BIN ?? inSuite("../../target/debug/hallpass"));
export const RUST_EXAMPLE = join(dirname(HALLPASS), "examples", "mcp_server");
export const RELEASED = resolve(process.env.HALLPASS_RELEASED ?? inSuite("../../target/released"));
export const PYTHON = inSuite(".venv/bin/python");
