import { inSuite, PYTHON } from "./paths.js";

export const FILESYSTEM = inSuite("node_modules/.bin/mcp-server-filesystem");
export const MODERN_SERVER = [process.execPath, inSuite("support/modern-server.js")];
export const PYTHON_SERVER = [PYTHON, inSuite("support/stdio_peer.py"), "serve"];
