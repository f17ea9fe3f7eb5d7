import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { exportJWK, generateKeyPair } from "jose";
import Provider from "oidc-provider";
import { listen } from "./loopback.js";

const CLIENT = { client_id: "hallpass", client_secret: "a secret: with + and %, which Basic must encode" };
const LIFETIMES = { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 };
const html = (body) => `<!doctype html><link rel="icon" href="data:,"><main>${body}</main>`;
const LOGIN_PAGE = html(`<form method="post"><label>Subject <input name="subject"></label>
  <button>Log in</button> <button name="cancel">Cancel</button></form>`);

/**
 * npm's oidc-provider, with `tenant` as its client. `people` holds each subject's claims.
 * It goes by `localhost`, so that the browser treats it as another site than Hallpass.
 */
export async function startProvider(t, tenant, people) {
  const server = createServer();
  const issuer = `http://localhost:${await listen(t, server)}`;
  const { privateKey } = await generateKeyPair("RS256", { extractable: true });
  const provider = new Provider(issuer, {
    clients: [{ ...CLIENT, redirect_uris: [tenant.sso_redirect_uri], backchannel_logout_uri: tenant.sso_logout_uri }],
    jwks: { keys: [await exportJWK(privateKey)] },
    cookies: { keys: ["only for this test"] },
    pkce: { required: () => true },
    ttl: LIFETIMES,
    claims: {
      openid: ["sub"],
      email: ["email", "email_verified"],
      profile: ["name", "preferred_username"],
      groups: ["groups"],
    },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...people[sub] }) }),
    // Its default refuses loopback, where the test's Hallpass is.
    fetch: (url, options) =>
      fetch(url, String(url) === tenant.sso_logout_uri ? { ...options, dispatcher: undefined } : options),
    // Its own pages load a font from the web.
    renderError: (context, { error, error_description }) => void (context.body = `${error}: ${error_description}`),
    features: {
      devInteractions: { enabled: false },
      backchannelLogout: { enabled: true },
      rpInitiatedLogout: {
        logoutSource(context, form) {
          context.body = html(`${form}<button form="op.logoutForm" name="logout" value="yes">Log out</button>`);
        },
        postLogoutSuccessSource: (context) => void (context.body = html("Logged out")),
      },
    },
  });

  async function logIn(request, response) {
    if (request.method === "GET") return response.setHeader("content-type", "text/html").end(LOGIN_PAGE);
    const form = new URLSearchParams(await text(request));
    if (form.has("cancel")) return provider.interactionFinished(request, response, { error: "access_denied" });
    const accountId = form.get("subject");
    const grant = new provider.Grant({ accountId, clientId: CLIENT.client_id });
    grant.addOIDCScope("openid profile email groups");
    const result = { login: { accountId }, consent: { grantId: await grant.save() } };
    return provider.interactionFinished(request, response, result);
  }

  const endpoints = provider.callback();
  server.on("request", (request, response) =>
    (request.url.startsWith("/interaction/") ? logIn : endpoints)(request, response),
  );
  const logouts = [];
  provider.on("backchannel.success", () => logouts.push("delivered"));
  provider.on("backchannel.error", (_, error) => logouts.push(error.message));
  const idTokens = [];
  provider.on("grant.success", ({ body }) => idTokens.push(body.id_token));
  return { registration: { issuer, ...CLIENT }, logoutPage: `${issuer}/session/end`, logouts, idTokens };
}
