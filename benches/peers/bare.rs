//! The limit for `client_credentials`: an actix-web handler that parses the form, digests a secret and signs.
//!
//! Its arguments are a port, a client id and a secret.

use std::error::Error;
use std::time::UNIX_EPOCH;

use actix_web::{App, HttpResponse, HttpServer, web};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde::{Deserialize, Serialize};

/// As in Hallpass.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const LIFETIME: u64 = 300;

struct Issuer {
    url: String,
    client_id: String,
    secret_digest: Digest,
    key: EcdsaKeyPair,
    header: String,
}

#[derive(Deserialize)]
struct Form {
    client_id: String,
    client_secret: String,
    resource: String,
    scope: String,
}

#[derive(Serialize)]
struct Claims<'a> {
    iss: &'a str,
    sub: &'a str,
    aud: &'a str,
    client_id: &'a str,
    scope: &'a str,
    jti: String,
    iat: u64,
    exp: u64,
}

#[derive(Serialize)]
struct Tokens<'a> {
    access_token: String,
    token_type: &'a str,
    expires_in: u64,
    scope: &'a str,
}

async fn token(
    issuer: web::Data<Issuer>,
    form: web::Form<Form>,
) -> Result<HttpResponse, Box<dyn Error>> {
    let given = digest(&SHA256, form.client_secret.as_bytes());
    if form.client_id != issuer.client_id
        || verify_slices_are_equal(given.as_ref(), issuer.secret_digest.as_ref()).is_err()
    {
        return Ok(HttpResponse::Unauthorized().finish());
    }
    let now = UNIX_EPOCH.elapsed()?.as_secs();
    let claims = Claims {
        iss: &issuer.url,
        sub: &form.client_id,
        aud: &form.resource,
        client_id: &form.client_id,
        scope: &form.scope,
        jti: BASE64.encode(rand::random::<[u8; 16]>()),
        iat: now,
        exp: now + LIFETIME,
    };
    let mut jwt = format!(
        "{}.{}",
        issuer.header,
        BASE64.encode(serde_json::to_vec(&claims)?)
    );
    let signature = issuer.key.sign(&SystemRandom::new(), jwt.as_bytes())?;
    jwt.push('.');
    BASE64.encode_string(signature, &mut jwt);
    let tokens = Tokens {
        access_token: jwt,
        token_type: "Bearer",
        expires_in: LIFETIME,
        scope: &form.scope,
    };
    Ok(HttpResponse::Ok().json(tokens))
}

#[actix_web::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [port, client_id, secret] = arguments.as_slice() else {
        return Err("give PORT CLIENT_ID SECRET".into());
    };
    let issuer = web::Data::new(Issuer {
        url: format!("http://127.0.0.1:{port}"),
        client_id: client_id.clone(),
        secret_digest: digest(&SHA256, secret.as_bytes()),
        key: EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?,
        header: BASE64.encode(r#"{"typ":"at+jwt","alg":"ES256","kid":"bare"}"#),
    });
    let app = move || {
        App::new()
            .app_data(issuer.clone())
            .route("/token", web::post().to(token))
            .route("/", web::get().to(HttpResponse::Ok))
    };
    Ok(HttpServer::new(app)
        .tcp_nodelay(true)
        .bind(format!("127.0.0.1:{port}"))?
        .run()
        .await?)
}
