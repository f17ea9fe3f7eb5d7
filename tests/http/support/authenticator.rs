//! A TOTP app.

use super::*;

pub struct Authenticator(totp_rs::Totp);

impl Authenticator {
    pub fn from(page: &Reply) -> Self {
        let key =
            totp_rs::Secret::try_from_base32(&page.texts_after(r#"id="totp-key">"#)[0]).unwrap();
        Self(totp_rs::Builder::new().with_secret(key).build().unwrap())
    }

    pub fn code(&self, world: &World, steps_ahead: i64) -> Value {
        json!({"code": self.0.generate((world.clock.now() + 30 * steps_ahead).try_into().unwrap()).to_string()})
    }
}
