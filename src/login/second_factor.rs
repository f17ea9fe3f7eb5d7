//! A user's authenticator and recovery codes. Each code works once, so every function here needs
//! the user locked.

use base64::prelude::{BASE64_STANDARD, Engine};
use qrcode::QrCode;
use qrcode::render::svg;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::app::AppState;
use crate::crypto::secret::{Secret, same, sha256};
use crate::crypto::totp::{self, TotpKey};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::redirect_uri::host_of;
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::users::User;
use crate::store::vault::Owner;

const RECOVERY_CODES: usize = 10;

#[derive(Serialize, Deserialize)]
struct SecondFactor {
    key: TotpKey,
    /// The last accepted time step. Codes of this or an earlier step are refused (RFC 6238 §5.2).
    last_step: u64,
    recovery_digests: Vec<[u8; 32]>,
}

/// What a person needs to set up an authenticator.
pub(crate) struct Enrolment {
    /// The key as text, for manual entry.
    pub(crate) key: String,
    /// The QR code, as a `data:` URL.
    pub(crate) qr_code: String,
}

impl Enrolment {
    pub(super) fn of(app: &AppState, key: &TotpKey, username: &str) -> Result<Self> {
        let issuer = format!("Hallpass at {}", host_of(app.issuer.as_str()));
        let code = QrCode::new(key.uri(&issuer, username)).map_err(Error::internal)?;
        let image = code.render::<svg::Color>().module_dimensions(4, 4).build();
        Ok(Self {
            key: key.base32(),
            qr_code: format!(
                "data:image/svg+xml;base64,{}",
                BASE64_STANDARD.encode(image)
            ),
        })
    }
}

pub(super) fn wrong_code() -> Error {
    Code::WrongPassword.because(
        "That code is wrong, or has been used. Wait for the next one, and check your device's \
         clock.",
    )
}

fn secret_name(user: &User) -> String {
    format!("second factor of {}", user.id)
}

/// Normalizes a code, ignoring spaces, dashes and case.
fn normalized(code: &str) -> String {
    code.chars()
        .filter(char::is_ascii_alphanumeric)
        .collect::<String>()
        .to_ascii_lowercase()
}

impl SecondFactor {
    async fn of(app: &AppState, db: &mut Db, user: &User) -> Result<Self> {
        let factor = app.secret(db, &secret_name(user)).await?;
        factor.ok_or_else(|| {
            Code::Conflict.because("This account has no authenticator. Set one up first.")
        })
    }

    async fn save(&self, app: &AppState, db: &mut Db, user: &User) -> Result<()> {
        app.put_secret(db, &secret_name(user), Owner::User(&user.id), self)
            .await
    }

    async fn save_with_new_recovery_codes(
        mut self,
        app: &AppState,
        db: &mut Db,
        user: &User,
    ) -> Result<Vec<String>> {
        let codes: Vec<String> = (0..RECOVERY_CODES).map(|_| totp::recovery_code()).collect();
        self.recovery_digests = codes.iter().map(|code| sha256(&normalized(code))).collect();
        self.save(app, db, user).await.map(|()| codes)
    }
}

/// Returns the recovery codes, or `None` if `code` does not prove that the person's device has the
/// key.
pub(super) async fn enrol(
    app: &AppState,
    db: &mut Db,
    by: &Author,
    user: &mut User,
    key: TotpKey,
    code: &Secret,
) -> Result<Option<Vec<String>>> {
    let Some(last_step) = key.step_of(&normalized(code.expose()), app.now()) else {
        return Ok(None);
    };
    if app
        .secret::<SecondFactor>(db, &secret_name(user))
        .await?
        .is_some_and(|factor| factor.key == key)
    {
        return Ok(None);
    }
    user.has_totp = true;
    db.save_user(user).await?;
    db.audit(
        by.audit_event("totp.enrol", &user.id)
            .in_tenant(user.only_tenant()),
    )
    .await?;
    SecondFactor {
        key,
        last_step,
        recovery_digests: Vec::new(),
    }
    .save_with_new_recovery_codes(app, db, user)
    .await
    .map(Some)
}

/// Consumes a code from the authenticator, or a recovery code. Returns whether it was valid.
pub(super) async fn use_code(
    app: &AppState,
    db: &mut Db,
    by: &Author,
    user: &User,
    code: &Secret,
) -> Result<bool> {
    let mut factor = SecondFactor::of(app, db, user).await?;
    let code = normalized(code.expose());
    if let Some(step) = factor
        .key
        .step_of(&code, app.now())
        .filter(|step| *step > factor.last_step)
    {
        factor.last_step = step;
    } else if let Some(used) = factor
        .recovery_digests
        .iter()
        .position(|digest| same(digest, &sha256(&code)))
    {
        factor.recovery_digests.remove(used);
        let event = by
            .audit_event("totp.use_recovery_code", &user.id)
            .in_tenant(user.only_tenant());
        db.audit(event.with(json!({"left": factor.recovery_digests.len()})))
            .await?;
    } else {
        return Ok(false);
    }
    factor.save(app, db, user).await.map(|()| true)
}

pub(super) async fn renew_recovery_codes(
    app: &AppState,
    db: &mut Db,
    by: &Author,
    user: &User,
) -> Result<Vec<String>> {
    db.audit(
        by.audit_event("totp.renew_recovery_codes", &user.id)
            .in_tenant(user.only_tenant()),
    )
    .await?;
    SecondFactor::of(app, db, user)
        .await?
        .save_with_new_recovery_codes(app, db, user)
        .await
}

pub(super) async fn recovery_codes_left(
    app: &AppState,
    db: &mut Db,
    user: &User,
) -> Result<Option<usize>> {
    Ok(app
        .secret::<SecondFactor>(db, &secret_name(user))
        .await?
        .map(|factor| factor.recovery_digests.len()))
}

pub(crate) async fn remove(db: &mut Db, by: &Author, user: &mut User) -> Result<()> {
    if std::mem::take(&mut user.has_totp) {
        db.delete_sealed(&secret_name(user)).await?;
        db.save_user(user).await?;
        db.audit(
            by.audit_event("totp.remove", &user.id)
                .in_tenant(user.only_tenant()),
        )
        .await?;
    }
    Ok(())
}
