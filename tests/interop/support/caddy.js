import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setDefaultCACertificates } from "node:tls";
import { lastingPort } from "./loopback.js";
import { inSuite } from "./paths.js";
import { Program, temporaryDirectory } from "./processes.js";

// With these, Caddy asks no one for a certificate, changes no trust store, and opens only the site's port on loopback.
const OPTIONS = `{
	admin off
	local_certs
	skip_install_trust
	ocsp_stapling off
	auto_https disable_redirects
	default_bind 127.0.0.1
}`;

/** Caddy with deploy/Caddyfile as it is. From now on this process trusts its CA alone. Returns its origin. */
export async function startCaddy(t, nodePort) {
  const [cwd, origin] = [temporaryDirectory(t), `https://127.0.0.1:${await lastingPort()}`];
  writeFileSync(join(cwd, "Caddyfile"), `${OPTIONS}\n\nimport "${inSuite("../../deploy/Caddyfile")}"\n`);
  const env = {
    HALLPASS_SITE: origin,
    HALLPASS_NODE: `127.0.0.1:${nodePort}`,
    XDG_CONFIG_HOME: join(cwd, "config"),
    XDG_DATA_HOME: join(cwd, "data"),
  };
  const caddy = new Program(t, "caddy", ["run", "--config", "Caddyfile"], { cwd, env });
  const ca = join(env.XDG_DATA_HOME, "caddy/pki/authorities/local/root.crt");
  await caddy.until("making its CA (is the Debian package caddy installed?)", () => existsSync(ca));
  await caddy.prints(/certificate obtained successfully/);
  setDefaultCACertificates([readFileSync(ca, "utf8")]);
  return origin;
}
