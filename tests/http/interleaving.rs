//! Interleaves issuing, revoking, disconnects and restarts. No token is accepted after its receipt, and no good one is refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hallpass::verifier::{Refusal, Verifier};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::support::*;

const USERS: usize = 3;
const STEPS: usize = 120;

/// A verifier whose connections pass through a relay that the test can cut.
struct Subscriber {
    name: String,
    verifier: Verifier,
    connected: Arc<AtomicBool>,
    connections: Arc<Mutex<JoinSet<()>>>,
}

impl Subscriber {
    async fn start(world: &World, name: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = world.address;
        let builder = Verifier::builder(
            &world.base,
            text(&world.resource["client_id"]),
            text(&world.resource["client_secret"]),
        );
        let builder = builder
            .server_url(format!("http://{}", listener.local_addr().unwrap()))
            .name(&name)
            .clock(world.clock.clone());
        let subscriber = Self {
            name,
            verifier: builder.start().unwrap(),
            connected: Arc::new(true.into()),
            connections: Arc::default(),
        };
        let connected = Arc::clone(&subscriber.connected);
        let connections = Arc::clone(&subscriber.connections);
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                if connected.load(Ordering::SeqCst) {
                    connections.lock().spawn(async move {
                        if let Ok(mut far) = TcpStream::connect(server).await {
                            tokio::io::copy_bidirectional(&mut near, &mut far)
                                .await
                                .ok();
                        }
                    });
                }
            }
        });
        subscriber
    }

    fn set_connected(&self, connected: bool) {
        self.connected.store(connected, Ordering::SeqCst);
        self.connections.lock().abort_all();
    }
}

struct Issued {
    token: Value,
    /// Once it is revoked: the subscribers that its receipt called pending.
    pending_at: Option<Vec<String>>,
}

#[derive(Default)]
struct Tally {
    accepted: usize,
    refused: usize,
    pending: usize,
}

async fn check(
    world: &World,
    subscribers: &[Subscriber],
    issued: &[Issued],
    tally: &mut Tally,
    context: &str,
) {
    for Issued { token, pending_at } in issued
        .iter()
        .filter(|issued| claims(&issued.token)["exp"].as_i64() > Some(world.clock.now()))
    {
        for subscriber in subscribers {
            match (pending_at, subscriber.verifier.verify(text(token)).await) {
                (_, Err(Refusal::Unavailable)) => {}
                (None, Ok(_)) => tally.accepted += 1,
                (Some(_), Err(Refusal::Revoked)) => tally.refused += 1,
                (Some(pending), Ok(_)) if pending.contains(&subscriber.name) => tally.pending += 1,
                (state, verdict) => panic!(
                    "{context}: {} says {verdict:?} of a token whose state is {state:?}",
                    subscriber.name
                ),
            }
        }
    }
}

async fn revoke(world: &World, random: &mut StdRng, issued: &mut [Issued]) {
    let Some(victim) = issued.choose(random).map(|issued| claims(&issued.token)) else {
        return;
    };
    let (method, path, member) = *[
        ("POST", "/users/ID/revoke", "sub"),
        ("POST", "/clients/ID/revoke", "client_id"),
        ("DELETE", "/grants/ID", "sid"),
    ]
    .choose(random)
    .unwrap();
    let path = format!(
        "{}?wait={}",
        path.replace("ID", text(&victim[member])),
        ["0", "0.05"].choose(random).unwrap()
    );
    let receipt = world.act(method, &path).await;
    let pending: Vec<String> = receipt["revocation"]["pending"]
        .as_array()
        .unwrap()
        .iter()
        .map(|holder| text(&holder["name"]).to_owned())
        .collect();
    for issued in issued
        .iter_mut()
        .filter(|issued| claims(&issued.token)[member] == victim[member])
    {
        issued
            .pending_at
            .get_or_insert_with(|| pending.clone())
            .retain(|name| pending.contains(name));
    }
}

async fn play(seed: u64, tally: &mut Tally) {
    let mut world = World::start().await;
    let mut random = StdRng::seed_from_u64(seed);
    let mut agents = Vec::new();
    let mut subscribers = Vec::new();
    let mut issued = Vec::new();
    for index in 0..USERS {
        world.add_user(&format!("user{index}"), json!({})).await;
        agents.push(world.agent().await);
        subscribers.push(Subscriber::start(&world, format!("first {index}")).await);
    }
    for step in 0..STEPS {
        let which = random.random_range(0..subscribers.len());
        match random.random_range(0..100) {
            0..40 => {
                let tokens = agents
                    .choose(&mut random)
                    .unwrap()
                    .connect_as(&format!("user{}", random.random_range(0..USERS)), json!({}))
                    .await;
                issued.push(Issued {
                    token: tokens["access_token"].clone(),
                    pending_at: None,
                });
            }
            40..65 => revoke(&world, &mut random, &mut issued).await,
            65..73 => subscribers[which].set_connected(false),
            73..85 => subscribers[which].set_connected(true),
            // As after a crash: the old one never gives its lease back.
            85..90 => subscribers[which] = Subscriber::start(&world, format!("step {step}")).await,
            90..94 => world.restart("").await,
            _ => world.advance(*[10, 45, 70].choose(&mut random).unwrap()),
        }
        check(
            &world,
            &subscribers,
            &issued,
            tally,
            &format!("seed {seed}, step {step}"),
        )
        .await;
    }

    // Once the network is whole, everyone serves again and nothing stays pending.
    subscribers
        .iter()
        .for_each(|subscriber| subscriber.set_connected(true));
    world.advance(61);
    for subscriber in &subscribers {
        soon(subscriber.verifier.ready()).await.unwrap();
    }
    issued
        .iter_mut()
        .filter_map(|issued| issued.pending_at.as_mut())
        .for_each(Vec::clear);
    check(
        &world,
        &subscribers,
        &issued,
        tally,
        &format!("seed {seed}, at the end"),
    )
    .await;
    let token = world.token().await;
    for subscriber in &subscribers {
        subscriber.verifier.verify(text(&token)).await.unwrap();
    }
}

#[tokio::test]
async fn no_token_is_accepted_after_its_receipt_and_no_good_token_is_refused() {
    let mut tally = Tally::default();
    for seed in 1..=3 {
        play(seed, &mut tally).await;
    }
    // The runs reached every kind of outcome.
    assert!(tally.accepted > 100 && tally.refused > 100 && tally.pending > 0);
}
