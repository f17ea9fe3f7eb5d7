//! Interleaves changes of groups, `access` and `rules` with refreshes and restarts. No call passes
//! against the state of the last receipt, and no allowed call is refused for good.
//!
//! On PostgreSQL there are two nodes, and each request goes to either.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use hallpass::Server;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const USERS: usize = 3;
const GROUPS: usize = 3;
const TOOLS: [&str; 2] = ["read", "pay"];
const STEPS: usize = 40;

/// What the admin has asked for, judged without the product's code.
#[derive(Default)]
struct Model {
    /// Each as its group and its user.
    members: BTreeSet<(usize, usize)>,
    /// The groups that have access. `None` is everyone.
    access: Option<Vec<usize>>,
    /// Each as its tool, its group if it has one, and whether it allows.
    rules: Option<Vec<(&'static str, Option<usize>, bool)>>,
}

impl Model {
    fn has_access(&self, user: usize) -> bool {
        let is_in = |group: &usize| self.members.contains(&(*group, user));
        self.access
            .as_ref()
            .is_none_or(|groups| groups.iter().any(is_in))
    }

    fn allows(&self, user: usize, tool: &str) -> bool {
        let is_in = |group: usize| self.members.contains(&(group, user));
        let by_rules = self.rules.as_ref().is_none_or(|rules| {
            let first = rules
                .iter()
                .find(|(own, group, _)| *own == tool && group.is_none_or(is_in));
            first.is_some_and(|(_, _, allows)| *allows)
        });
        self.has_access(user) && by_rules
    }

    /// Changes the model, and returns the admin's request that does the same.
    fn change(
        &mut self,
        random: &mut StdRng,
        world: &World,
        ids: &[String],
    ) -> (&'static str, String, Value) {
        let group = random.random_range(0..GROUPS);
        let user = random.random_range(0..USERS);
        let resource = world.resource_path("?wait=30");
        match random.random_range(0..10) {
            0..5 => {
                let joins = !self.members.remove(&(group, user));
                self.members.extend(joins.then_some((group, user)));
                let method = if joins { "PUT" } else { "DELETE" };
                (
                    method,
                    member_path(&ids[group], &format!("user{user}")),
                    Value::Null,
                )
            }
            5 => {
                let name = format!("renamed {}", random.random::<u32>());
                (
                    "PATCH",
                    format!("/groups/{}?wait=30", ids[group]),
                    json!({"name": name}),
                )
            }
            6 | 7 => {
                self.access = random.random_bool(0.7).then(|| vec![group, user]);
                let entries =
                    |groups: &Vec<usize>| json!([{"groups": [ids[groups[0]], ids[groups[1]]]}]);
                (
                    "PATCH",
                    resource,
                    json!({"access": self.access.as_ref().map(entries)}),
                )
            }
            _ => {
                let mut rule = |_| {
                    let group = random
                        .random_bool(0.7)
                        .then(|| random.random_range(0..GROUPS));
                    (
                        *TOOLS.choose(random).unwrap(),
                        group,
                        random.random_bool(0.6),
                    )
                };
                let rules: Vec<_> = (0..6).map(&mut rule).collect();
                let written = rules.iter().map(|(tool, group, allows)| {
                    let effect = if *allows { "allow" } else { "deny" };
                    json!({"tools": [tool], "groups": group.map(|at| [&ids[at]]), "effect": effect})
                });
                let body = json!({"rules": Vec::from_iter(written)});
                self.rules = Some(rules);
                ("PATCH", resource, body)
            }
        }
    }
}

struct Person {
    agent: Agent,
    tokens: Value,
    /// Their API key, and their latest access tokens.
    key: Value,
    held: Vec<Value>,
}

impl Person {
    async fn refresh(&mut self, node: &str) -> bool {
        node.clone_into(&mut self.agent.base);
        let reply = self.agent.refresh(&self.tokens).await;
        if reply.status != 200 {
            reply.refused(400, "invalid_grant");
            return false;
        }
        self.held.push(reply.json["access_token"].clone());
        self.held.drain(..self.held.len().saturating_sub(6));
        self.tokens = reply.json;
        true
    }
}

async fn passes(guard: &Guarded, credential: &Value, tool: &str) -> bool {
    guard
        .post(credential, &tool_call(tool, json!({})))
        .await
        .json["path"]
        == "/mcp"
}

async fn play(seed: u64, outcomes: &mut [usize; 2]) {
    let mut world = World::start().await;
    let mut random = StdRng::seed_from_u64(seed);
    let mut nodes = vec![world.base.clone()];
    let mut second_node = None;
    if world.database.starts_with("postgres://") {
        let address = free_address();
        let settings = format!(
            "server.listen = '{address}'\nserver.issuer = '{}'",
            world.base
        );
        second_node = Some(
            Server::start(world.settings(&settings), world.clock.clone())
                .await
                .unwrap(),
        );
        nodes.push(format!("http://{address}"));
    }
    let upstream = StandIn::http().await;
    let mut settings = world.guard_settings(&upstream.url);
    settings.server_url = nodes.last().cloned();
    let guard = Guarded::start(settings).await;
    let mut ids = Vec::new();
    for group in 0..GROUPS {
        ids.push(text(&world.add_group(&format!("group{group}"), &[]).await["id"]).to_owned());
    }
    let mut people = Vec::new();
    for user in 0..USERS {
        let name = format!("user{user}");
        let owner =
            json!({"user_id": world.add_user(&name, json!({})).await["id"], "resource": RESOURCE});
        let agent = world.agent().await;
        people.push(Person {
            tokens: agent.connect_as(&name, json!({})).await,
            key: world.create("/api-keys", owner).await["key"].clone(),
            held: Vec::new(),
            agent,
        });
    }

    let mut model = Model::default();
    for step in 0..STEPS {
        if random.random_bool(0.05) {
            world.restart("").await;
        }
        // Everyone refreshes while the change is made.
        let (method, path, body) = model.change(&mut random, &world, &ids);
        let node = nodes.choose(&mut random).unwrap();
        let change = http().request(method.parse().unwrap(), format!("{node}/admin{path}"));
        let change = send(change.bearer_auth(ADMIN_TOKEN).json(&body));
        let refreshes = people.iter_mut().map(async |person| {
            for node in nodes.iter().cycle().take(3) {
                person.refresh(node).await;
            }
        });
        let ticking = async {
            loop {
                // A guard that has lost its connection waits by this clock before it tries again.
                tokio::time::sleep(std::time::Duration::from_millis(200)).await;
                world.advance(1);
            }
        };
        let answer = tokio::select! {
            (_, answer) = futures_util::future::join(join_all(refreshes), change) => answer.ok(),
            never = ticking => never,
        };
        assert!(
            answer["revocation"]["pending"]
                .as_array()
                .is_none_or(Vec::is_empty),
            "{answer}"
        );

        for (user, person) in people.iter_mut().enumerate() {
            let context =
                format!("seed {seed}, step {step}, user {user}, after {method} {path} {body}");
            let has_access = person.refresh(nodes.choose(&mut random).unwrap()).await;
            assert_eq!(has_access, model.has_access(user), "{context}");
            for tool in TOOLS {
                let is_allowed = model.allows(user, tool);
                outcomes[usize::from(is_allowed)] += 1;
                if is_allowed {
                    assert!(
                        passes(&guard, &person.tokens["access_token"], tool).await,
                        "{context}"
                    );
                    continue;
                }
                for credential in person.held.iter().chain([&person.key]) {
                    assert!(!passes(&guard, credential, tool).await, "{context}: {tool}");
                }
            }
        }
    }
    drop(second_node);
}

#[tokio::test]
async fn no_call_passes_against_the_last_receipt_and_no_allowed_call_is_refused_for_good() {
    let mut outcomes = [0; 2];
    for seed in 1..=3 {
        play(seed, &mut outcomes).await;
    }
    assert!(outcomes.iter().all(|count| *count > 100), "{outcomes:?}");
}
