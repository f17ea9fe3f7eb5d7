//! Unit tests of pure rules: seeded property tests, and checks of addresses that no test may
//! connect to.

use std::net::IpAddr;

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;
use url::Url;

use super::metadata_document::{self, Verdict};
use super::network::{self, ChosenBy, OutboundPolicy};
use super::resource::ResourceSpec;
use super::resource_index::ResourceIndex;
use super::scope::Scopes;
use super::{redirect_uri, scope_policy};

const LOOPBACK: [&str; 3] = ["127.0.0.1", "[::1]", "localhost"];
const SCOPES: [&str; 7] = [
    "openid", "email", "mcp", "mcp:full", "api", "unknown", "MCP",
];

fn scopes() -> impl Strategy<Value = Scopes> {
    subsequence(SCOPES.to_vec(), 0..=SCOPES.len())
        .prop_shuffle()
        .prop_map(Scopes::from_iter)
}

fn resource(uri: &str) -> ResourceSpec {
    let list = |names: &[&str]| names.iter().map(|name| (*name).to_owned()).collect();
    let scopes = list(&["mcp", "mcp:full", "api"]);
    let default_scopes = list(&["mcp"]);
    let restricted_scopes = list(&["mcp:full"]);
    ResourceSpec {
        uri: uri.to_owned(),
        scopes,
        default_scopes,
        restricted_scopes,
        ..ResourceSpec::default()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8400), cases: 1000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_loopback_uri_matches_on_any_port_and_no_other_host(
        host in select(&LOOPBACK), other in select(&LOOPBACK), (registered, asked) in any::<(u16, u16)>(), rest in r"(/[a-z]{0,4}){0,2}(\?x=[a-z])?",
    ) {
        let registered = format!("http://{host}:{registered}{rest}");
        prop_assert!(redirect_uri::validate(&registered, &[]).is_ok());
        prop_assert_eq!(redirect_uri::matches(&registered, &format!("http://{other}:{asked}{rest}")), host == other);
    }

    #[test]
    fn whatever_matches_leads_a_browser_to_the_registered_place(
        registered in select(&["http://127.0.0.1/cb", "http://localhost:80/cb", "http://[::1]:8/cb?x=1", "https://app.example/cb"]),
        position in 0usize..24, removed in 0usize..3, inserted in r"[:@/\\#?.0-9a%+\t]{0,4}",
    ) {
let start = registered.chars().take(position);
let end = registered.chars().skip(position + removed);
        let asked: String = start.chain(inserted.chars()).chain(end).collect();
        if redirect_uri::matches(registered, &asked) {
            let mut url = Url::parse(&asked).unwrap();
            let registered = Url::parse(registered).unwrap();
            if registered.scheme() == "http" {
                url.set_port(registered.port()).unwrap();
            }
            prop_assert_eq!(url, registered);
        }
    }

    #[test]
    fn a_resource_is_found_by_its_spellings_and_by_nothing_longer(
        host in r"[a-w]{1,8}\.example", path in "(/[a-z]{1,5}){1,2}", slash in "/?", port in "(:443)?", more in "[a-z]|/[a-z]|[?][a-z]",
    ) {
        let resources = [resource("https://other.test/mcp"), resource(&format!("https://{host}{path}"))];
        let index = ResourceIndex::new(resources.iter());
        let find = |uri: String| index.find(&uri, |_| true).ok();
        prop_assert_eq!(find(format!("HTTPS://{}{port}{path}{slash}", host.to_uppercase())), Some(1));
        prop_assert_eq!(find(format!("https://{host}{port}{slash}")), Some(1));
        let others = [
            format!("https://{host}{path}{more}"), format!("http://{host}{path}"), format!("https://{host}:444{path}"),
            format!("https://a{host}{path}"), format!("https://{host}{}", path.to_uppercase()),
        ];
        prop_assert_eq!(others.map(find), [None; 5]);
    }

    #[test]
    fn an_origin_that_two_resources_share_names_neither(path in "/[a-z]{1,5}") {
        let resources = [resource(&format!("https://a.test{path}")), resource(&format!("https://a.test{path}/2"))];
        prop_assert!(ResourceIndex::new(resources.iter()).find("https://a.test", |_| true).is_err());
    }

    #[test]
    fn consent_offers_only_what_was_asked_or_is_default_and_always_some_access(asked in scopes(), trusted in any::<bool>()) {
        let resource = resource("https://a.test/");
        let offered = scope_policy::for_consent(&asked, Some(&resource), trusted).unwrap();
        prop_assert!(offered.iter().any(|scope| resource.has_scope(scope)));
        prop_assert!(offered.iter().all(|scope| scope == "mcp" || (asked.contains(scope) && !["unknown", "MCP"].contains(&scope))));
        prop_assert_eq!(offered.contains("mcp:full"), trusted && asked.contains("mcp:full"));
    }

    #[test]
    fn narrowing_never_widens_and_keeps_what_was_asked(asked in scopes(), held in scopes()) {
        let resource = resource("https://a.test/");
        let granted = scope_policy::for_consent(&held, Some(&resource), true).unwrap();
        match scope_policy::narrow(&asked, &granted, &granted, |scope| resource.has_scope(scope)) {
            Ok(narrowed) => {
                prop_assert!(narrowed.iter().all(|scope| granted.contains(scope)) && narrowed.iter().any(|scope| resource.has_scope(scope)));
                prop_assert!(asked.iter().all(|scope| narrowed.contains(scope) == granted.contains(scope)));
            }
            Err(_) => prop_assert!(!asked.iter().any(|scope| resource.has_scope(scope) && granted.contains(scope))),
        }
    }
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn special_use_addresses_are_known_in_every_form() {
    let special = "0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 169.254.169.254 172.31.255.255 192.0.0.8 \
        192.0.2.1 192.168.0.1 198.19.0.1 198.51.100.1 203.0.113.1 224.0.0.1 240.0.0.1 \
        255.255.255.255 :: ::1 ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::a00:1 100::1 2001::1 \
        2001:db8::1 2002:a00:1::1 fc00::1 fd00:ec2::254 fe80::1 ff02::1";
    for address in special.split_whitespace() {
        assert!(network::is_special_use(ip(address)), "{address}");
    }
    for address in [
        "9.255.255.255",
        "11.0.0.0",
        "100.128.0.0",
        "172.32.0.0",
        "223.255.255.255",
        "::ffff:11.0.0.1",
        "2600::1",
    ] {
        assert!(!network::is_special_use(ip(address)), "{address}");
    }
}

#[test]
fn allow_networks_opens_only_loopback_to_untrusted_urls_and_only_for_a_loopback_issuer() {
    for issuer_is_loopback in [false, true] {
        let policy = OutboundPolicy {
            allow_networks: vec![
                "10.0.0.0/8".parse().unwrap(),
                "127.0.0.0/8".parse().unwrap(),
            ],
            issuer_is_loopback,
        };
        let permits = |address, https| {
            [ChosenBy::ServerAdmin, ChosenBy::Untrusted]
                .map(|who| policy.permits(ip(address), https, who))
        };
        assert_eq!(permits("11.0.0.1", true), [true, true]);
        assert_eq!(permits("11.0.0.1", false), [false, false]);
        assert_eq!(permits("::ffff:10.0.0.1", false), [true, false]);
        assert_eq!(permits("192.168.0.1", true), [false, false]);
        assert_eq!(permits("127.0.0.1", true), [true, issuer_is_loopback]);
    }
}

#[test]
fn the_caller_is_the_last_hop_that_a_trusted_proxy_reported() {
    let trusted = ["10.0.0.0/8".parse().unwrap()];
    let cases = [
        ("192.0.2.9", "192.0.2.1", "192.0.2.9"),
        ("10.0.0.1", "192.0.2.1, 192.0.2.2, 10.0.0.2", "192.0.2.2"),
        ("::ffff:10.0.0.1", "[2001:db8::1]:443", "2001:db8::1"),
        ("10.0.0.1", "192.0.2.1, unknown", "10.0.0.1"),
        ("10.0.0.1", "", "10.0.0.1"),
    ];
    for (peer, forwarded_for, caller) in cases {
        assert_eq!(
            network::caller_address(ip(peer), forwarded_for, &trusted),
            ip(caller)
        );
    }
}

#[test]
fn a_block_covers_subdomains_and_a_verification_does_not() {
    let rules = [
        ("bad.example", Verdict::Block),
        ("good.example", Verdict::Verify),
        ("https://bad.example/ok.json", Verdict::Allow),
    ];
    let verdict = |url: &str| {
        metadata_document::verdict(&url.parse().unwrap(), |pattern| {
            rules
                .iter()
                .find(|(own, _)| *own == pattern)
                .map(|(_, verdict)| *verdict)
        })
    };
    assert_eq!(
        verdict("https://a.b.BAD.example.:8443/c.json"),
        Some(Verdict::Block)
    );
    assert_eq!(verdict("https://bad.example/ok.json"), Some(Verdict::Allow));
    assert_eq!(
        verdict("https://good.example/c.json"),
        Some(Verdict::Verify)
    );
    assert_eq!(
        [
            verdict("https://users.good.example/c.json"),
            verdict("https://notbad.example/c.json")
        ],
        [None, None]
    );
}
