//! Every route, field, command and flag of a release is still there.

use std::path::{Path, PathBuf};

use crate::support::*;

/// These describe the API, and may be reworded.
const PROSE: [&str; 3] = ["description", "summary", "version"];

fn snapshots(file: &str) -> Vec<String> {
    let folders =
        std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/snapshots")).unwrap();
    let folders: Vec<PathBuf> = folders
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
        .collect();
    assert!(!folders.is_empty());
    folders
        .iter()
        .map(|folder| std::fs::read_to_string(folder.join(file)).unwrap())
        .collect()
}

/// The places in `released` that `today` lacks or has changed.
fn losses(released: &Value, today: &Value, place: &str) -> Vec<String> {
    // A response may gain fields beside those of its released schema.
    let mut parts = today["allOf"].as_array().into_iter().flatten();
    if place.contains("/responses/") && parts.any(|part| part == released) {
        return Vec::new();
    }
    let is_kept = match (released, today) {
        (Value::Object(fields), Value::Object(_)) => {
            let is_prose = |name: &str, value: &Value| PROSE.contains(&name) && value.is_string();
            let mut lost: Vec<String> = fields
                .iter()
                .filter(|(name, value)| !is_prose(name, value))
                .flat_map(|(name, value)| losses(value, &today[name], &format!("{place}/{name}")))
                .collect();
            // A field that has become required would break the requests that lack it.
            let newly_required =
                today["required"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter(|name| {
                        !released["required"]
                            .as_array()
                            .is_some_and(|required| required.contains(name))
                    });
            lost.extend(newly_required.map(|name| format!("{place}/required/{name}")));
            return lost;
        }
        (Value::Array(items), _) => items.iter().all(|item| {
            today
                .as_array()
                .into_iter()
                .flatten()
                .any(|candidate| losses(item, candidate, place).is_empty())
        }),
        _ => {
            released == today
                || released
                    .as_f64()
                    .is_some_and(|number| today.as_f64() == Some(number))
        }
    };
    if is_kept {
        Vec::new()
    } else {
        vec![format!("{place}: {released} is now {today}")]
    }
}

#[test]
fn the_comparison_finds_a_lost_field_a_changed_type_and_a_new_requirement() {
    let released = json!({"properties": {"name": {"type": "string"}}, "enum": ["a"]});
    let wider = json!({"properties": {"name": {"type": "string"}, "more": {}}, "enum": ["b", "a"]});
    assert_eq!(losses(&released, &wider, ""), Vec::<String>::new());
    for change in [
        json!({"properties": {}}),
        json!({"properties": {"name": {"type": "integer"}}}),
        json!({"enum": ["b"]}),
        json!({"required": ["name"]}),
    ] {
        assert_eq!(
            losses(&released, &with(released.clone(), change), "").len(),
            1
        );
    }
}

#[tokio::test]
async fn the_api_is_a_superset_of_each_released_one() {
    let world = World::start().await;
    let today = send(world.request("GET", "/openapi.json")).await.ok();
    for released in snapshots("openapi.json") {
        let lost = losses(&serde_json::from_str(&released).unwrap(), &today, "");
        assert!(lost.is_empty(), "{}", lost.join("\n"));
    }
}

#[tokio::test]
async fn the_commands_are_a_superset_of_each_releases() {
    let dir = tempfile::tempdir().unwrap();
    for released in snapshots("commands.txt") {
        for (command, flags) in released.lines().map(|line| line.split_once(':').unwrap()) {
            let arguments: Vec<&str> = command.split_whitespace().chain(["--help"]).collect();
            let help = finish(&mut hallpass(dir.path(), &arguments), "").await.ok();
            let words: Vec<&str> = help.split([' ', '\n', ',', '=', ']']).collect();
            for flag in flags.split_whitespace() {
                assert!(
                    words.contains(&flag),
                    "`hallpass {command}` has lost {flag}"
                );
            }
        }
    }
}
