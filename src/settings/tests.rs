//! Keeps `config.toml` and the settings in step.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

#[test]
fn the_values_in_config_toml_are_the_defaults() {
    let view = |s: Settings| {
        let first = (
            s.server,
            s.tokens,
            s.keys,
            s.registration,
            s.accounts,
            s.agents,
        );
        (
            first,
            s.revocation,
            s.rate_limit,
            s.outbound,
            s.vault,
            s.audit,
            s.log,
            s.guard,
        )
    };
    let shipped = Settings::from_toml(include_str!("../../config.toml")).unwrap();
    assert_eq!(view(shipped), view(Settings::default()));
}

/// Extracts the known keys from serde's error for an unknown one.
fn known_keys(text: &str) -> BTreeSet<String> {
    let refusal = toml::from_str::<Settings>(text).err().unwrap();
    refusal
        .message()
        .split('`')
        .skip(3)
        .step_by(2)
        .map(str::to_owned)
        .collect()
}

#[test]
fn config_toml_has_every_setting_and_no_other() {
    let is_setting = |line: &str| {
        line.split_once(" = ")
            .is_some_and(|(key, _)| !key.contains(' '))
    };
    let lines = include_str!("../../config.toml").lines();
    let lines = lines.map(|line| {
        line.strip_prefix("# ")
            .filter(|rest| is_setting(rest))
            .unwrap_or(line)
    });
    let text = lines.collect::<Vec<_>>().join("\n");
    // The examples of servers come last.
    let (text, examples) = text.split_once("# [mcp_servers.").unwrap();
    let examples = format!("[mcp_servers.{}", examples.replace("# [", "["));
    Settings::from_toml(&format!("{text}{examples}")).unwrap();

    let file: BTreeMap<String, BTreeMap<String, serde::de::IgnoredAny>> =
        toml::from_str(text).unwrap();
    assert_eq!(
        BTreeSet::from_iter(file.keys().cloned().chain(["mcp_servers".to_owned()])),
        known_keys("unknown = 0")
    );
    for (section, keys) in file {
        assert_eq!(
            BTreeSet::from_iter(keys.into_keys()),
            known_keys(&format!("{section}.unknown = 0"))
        );
    }
}
