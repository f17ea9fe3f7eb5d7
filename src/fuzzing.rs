//! The `cargo fuzz` entry points for our own parsers. Each must return on any input.

use crate::crypto::refresh_token::UnverifiedRefreshToken;
use crate::protocol::attempt::Attempt;
use crate::protocol::authorization::{AuthorizationRequest, ReturnAddress};
use crate::protocol::client_auth::ClientCredentials;
use crate::protocol::client_metadata::ClientMetadata;
use crate::protocol::client_policy::Policy;
use crate::protocol::grant_type::GrantType;
use crate::protocol::params::{self, Params};
use crate::protocol::resource_uri::UriKey;
use crate::protocol::{json, metadata_document, network, redirect_uri};

/// Fuzzes a query or a form. The input's first line is used as a header.
pub fn request(data: &[u8]) {
    let (header, body) = data.split_at(data.iter().position(|byte| *byte == b'\n').unwrap_or(0));
    let header = String::from_utf8_lossy(header);
    network::caller_address([127, 0, 0, 1].into(), &header, &[ipnet::IpNet::default()]);
    UnverifiedRefreshToken::parse(&header);
    let Ok(form) = Params::parse(body.trim_ascii_start()) else {
        return;
    };
    ClientCredentials::read(Some(&header), &form).ok();
    Attempt::token(&form, Some(&header));
    crate::store::Page::read(&form).ok();
    let mut client = ClientMetadata::for_machine("x");
    client.grant_types = vec![GrantType::AuthorizationCode];
    client.redirect_uris = vec!["http://127.0.0.1/back".to_owned()];
    ReturnAddress::read(&form, &client).ok();
    AuthorizationRequest::read(&form, &client).ok();
    let again = Params::parse(
        params::append("", form.pairs())
            .trim_start_matches('?')
            .as_bytes(),
    );
    assert!(
        again.is_ok_and(|again| again.pairs().eq(form.pairs())),
        "a form must survive being encoded"
    );
}

/// Fuzzes a registration, a metadata document, or an MCP request at the guard.
pub fn document(data: &[u8]) {
    let grant_types = vec![
        GrantType::AuthorizationCode,
        GrantType::RefreshToken,
        GrantType::ClientCredentials,
    ];
    let policy = Policy {
        native_schemes: &["cursor".to_owned()],
        grant_types,
        secrets: true,
        plain_http: false,
    };
    Attempt::registration(data);
    metadata_document::parse("https://app.example/client.json", data, &policy).ok();
    crate::guard::mcp_body::parse(&actix_web::http::header::HeaderMap::new(), data).ok();
    if let Ok(metadata) =
        json::parse_object(data).and_then(|body| ClientMetadata::from_json(body, &policy))
    {
        let stored = serde_json::from_value::<ClientMetadata>(serde_json::json!(metadata));
        assert!(
            stored.is_ok_and(|stored| stored == metadata),
            "what is accepted must read back from the database"
        );
    }
}

/// Fuzzes a redirect URI, a resource URI, a client id or a guarded path.
pub fn uri(data: &[u8]) {
    let Ok(text) = std::str::from_utf8(data) else {
        return;
    };
    if redirect_uri::validate(text, &["cursor".to_owned()]).is_ok() {
        assert!(
            redirect_uri::matches(text, text),
            "a registered redirect URI must match itself"
        );
        redirect_uri::destination(text);
    }
    redirect_uri::matches("http://127.0.0.1/back", text);
    UriKey::parse(text).ok();
    metadata_document::check_url(text).ok();
    metadata_document::rule_pattern(text).ok();
    crate::guard::normalize::segments(text).ok();
}

/// Fuzzes a settings file.
pub fn settings(data: &[u8]) {
    crate::text_file::decode(data).map(|text| crate::Settings::from_toml(&text));
}

#[cfg(test)]
#[test]
fn the_fuzzers_seeds_pass() {
    for (name, target) in [
        ("request", request as fn(&[u8])),
        ("document", document),
        ("uri", uri),
        ("settings", settings),
    ] {
        for seed in
            std::fs::read_dir(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
        {
            target(&std::fs::read(seed.unwrap().path()).unwrap());
        }
    }
}
