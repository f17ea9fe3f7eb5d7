// An organization of 100,000 users in 1,000 groups, and a policy with 1,000 rules for its resource.

import assert from "node:assert/strict";
import { populate, shuffled } from "./database.js";
import { Hallpass, RESOURCE } from "./hallpass.js";
import { several } from "./process.js";

const USERS = 100_000;
/** Each user and each service is in one division and four teams. */
const [DIVISIONS, TEAMS, TEAMS_OF_MEMBER] = [10, 990, 4];
const SERVICES = 20;
const RULES = 1000;
export const DIVISION_SIZE = USERS / DIVISIONS;
/** The members of each division whose agents are kept for its removal. */
export const HOLDERS = 1000;

const numbers = (count) => Array.from({ length: count }, (_, n) => n);
const division = (n) => `division-${n % DIVISIONS}`;
const team = (n) => `team-${n % TEAMS}`;
/** The stride differs among a team's members, so that few people have all their teams in common. */
const groupsOf = (n) => [
  division(n),
  ...numbers(TEAMS_OF_MEMBER).map((k) => team(Math.floor(n / DIVISIONS) + k * (1 + (n % 239)))),
];

/** In half of the divisions everyone has an agent at the resource. In the others, only the holders have. */
const agentsIn = (n) => (n % DIVISIONS < DIVISIONS / 2 ? HOLDERS : DIVISION_SIZE);

/** No rule but the last is about `echo`. */
function rule(n) {
  if (n === RULES - 1) return { tools: ["echo"], groups: numbers(DIVISIONS).map(division), effect: "allow" };
  const [system, groups] = [`system${n >> 2}`, [team(n), team(n + 317)]];
  if (n % 20 === 0) return { tools: [`${system}_purge_*`, `*_${system}_secret`], effect: "deny" };
  if (n % 20 === 1) return { tools: [`${system}_status`], effect: "allow" };
  if (n % 50 === 2) return { tools: [`${system}_refund`], groups, when: `args.amount <= ${n}`, effect: "allow" };
  if (n % 4 === 2) return { tools: [`${system}_delete_*`, `drop_*_${system}`], groups, effect: "deny" };
  return { tools: [`${system}_get_*`, `${system}_list_*`, `search_${system}`], groups, effect: "allow" };
}

/** `access` names every division and 500 teams. */
const POLICY = {
  access: [
    ...numbers(50).map((entry) => ({ groups: numbers(10).map((n) => team(entry * 10 + n)) })),
    { groups: numbers(DIVISIONS).map(division), scopes: ["mcp"] },
  ],
  rules: numbers(RULES).map(rule),
};

/**
 * Returns a stopped server that holds the organization, and no policy. It has `services`, `divisions` with the
 * agents of their `holders`, and the other agents in `unredeemed`.
 */
export async function createOrganization(name, env) {
  const server = await (await Hallpass.create(name, env)).start();
  await server.makeOneOfEach();
  const names = [...numbers(DIVISIONS).map(division), ...numbers(TEAMS).map(team)];
  const groups = await several(names.length, (n) => server.admin("POST", "/groups", { name: names[n] }));
  const ids = new Map(groups.map((group) => [group.name, group.id]));
  const join = (group, member) => server.admin("PUT", `/groups/${ids.get(group)}/members/${member.id}`);
  await join(team(0), server.user);
  server.services = await several(SERVICES, async (n) => {
    const terms = { name: `service-${n}`, resources: [RESOURCE], scope: "mcp" };
    const service = await server.admin("POST", "/services", terms);
    for (const group of groupsOf(n)) await join(group, service);
    return service;
  });
  await server.stop();

  const people = numbers(USERS).map((n) => ({
    groups: groupsOf(n).map((group) => ids.get(group)),
    hasAgent: n / DIVISIONS < agentsIn(n),
  }));
  const agentIds = populate(server.database, { resource: RESOURCE }, people);
  const holders = agentIds.slice(0, HOLDERS * DIVISIONS);
  server.unredeemed = shuffled(agentIds.slice(holders.length).filter(Boolean));
  server.divisions = numbers(DIVISIONS).map((own) => ({
    id: ids.get(division(own)),
    agents: agentsIn(own),
    holders: holders.filter((_, n) => n % DIVISIONS === own),
  }));
  return server;
}

/** Sets `access` and `rules`, and makes sure that the last rule is the one that allows `echo`. */
export async function setPolicy(server) {
  const path = `/resources/${server.resource.id}`;
  await server.admin("PATCH", path, POLICY);
  const { allowed, rule } = await server.admin("GET", `${path}/explain?user=${server.services[0].id}&tool=echo`);
  assert.deepEqual({ allowed, rule }, { allowed: true, rule: RULES });
}
