import { inSuite, PYTHON } from "./paths.js";
import { Program } from "./processes.js";

export const fastmcp = (t, args, env) =>
  new Program(t, PYTHON, [inSuite("support/fastmcp_peer.py"), ...args], {
    env: { FASTMCP_CHECK_FOR_UPDATES: "off", ...env },
  });
